"""A result with a leading axis `frame`, from the results of single frames and back. docs/video.md has the format."""

import json
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError
from lidar_ppl._util.findings import NAMES, cause_of, in_some, name_and_text, severity
from lidar_ppl.measurement.frames import Frames
from lidar_ppl.results.arviz_adapter import to_arviz, to_tree
from lidar_ppl.results.distances import metres_per_bin
from lidar_ppl.results.fitted_scan import FittedScan
from lidar_ppl.results.maps import PIXEL
from lidar_ppl.results.tree import learned, warning_attributes

BY_FRAME = "maps", "example", "frames"  # the groups that grow
SPEED = "radial_speed_m_s"
_Variable = tuple[tuple[Any, ...], np.ndarray, Mapping[Any, Any]]


class Stacker:
    """Takes the frames' results in order, and gives them back in batches. Only totals outlive a batch."""

    def __init__(self, frames: Frames | None = None) -> None:
        self.frames, self.added, self.waiting_bytes = frames, 0, 0
        self._waiting: list[dict[str, dict[Any, _Variable]]] = []
        self._photons = 0
        self._worst: dict[
            str, tuple[str, int]
        ] = {}  # For each cause, it has a warning and its frame's number.
        self._warned: Counter[str] = Counter()

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    def add(self, tree: xr.DataTree) -> None:
        if not self.added:
            self._first = tree
        groups = {name: _variables(tree[name]) for name in BY_FRAME[:2]}
        groups["frames"] = _facts(tree)
        _, counts, attributes = groups["example"]["counts"]
        groups["example"]["counts"] = ("bin",), counts.astype(np.int64), attributes
        self._waiting.append(groups)
        self._last, self._photons = tree.attrs, self._photons + int(tree.attrs["photons"])
        for cause, warning in {cause_of(x): x for x in json.loads(tree.attrs["warnings"])}.items():
            if cause not in self._worst or severity(warning) > severity(self._worst[cause][0]):
                self._worst[cause] = (
                    warning,
                    int(self.frames.numbers[self.added]) if self.frames else self.added,
                )
            self._warned[cause] += 1
        self.added += 1
        self.waiting_bytes += sum(x[1].nbytes for group in groups.values() for x in group.values())

    def batch(self) -> xr.DataTree:
        """The frames since the last batch, under the attributes of all so far."""
        waiting, self._waiting, self.waiting_bytes = self._waiting, [], 0
        places = np.arange(self.added - len(waiting), self.added)
        numbers, times = (
            (self.frames.numbers[places], self.frames.times[places]) if self.frames else (places,) * 2
        )
        period, groups = self.frames.period if self.frames else None, {}
        timing: dict[str, Any] = {"frame": numbers}
        if period:
            timing["time_s"] = (
                "frame",
                times * period,
                {"long_name": "time since the first frame", "units": "s"},
            )
        for name in BY_FRAME:
            axes = self._first[name].to_dataset().coords if name in self._first.children else {}
            groups[name] = (
                _stacked([frame[name] for frame in waiting]).assign_coords(axes).assign_coords(timing)
            )
        groups["frames"] = groups["frames"].assign_coords(finding_name=list(NAMES))
        groups["frames"]["elapsed"] = "frame", times, {"long_name": "frame periods since the first frame"}
        if period and "radial_speed_bin" in groups["maps"]:
            speed = groups["maps"]["radial_speed_bin"] * (metres_per_bin(self._last) / period)
            groups["maps"][SPEED] = speed.assign_attrs(long_name="speed away from the sensor", units="m/s")
        constants = self._first["constant_data"].to_dataset()
        return xr.DataTree.from_dict(
            {"/": xr.Dataset(attrs=self._attributes()), **groups, "constant_data": constants}
        )

    def _attributes(self) -> dict[Any, Any]:
        first, frames = self._first.attrs, self.frames
        warnings = [
            in_some(x, self._warned[cause], self.added, "frames", f"frame {number}")
            for cause, (x, number) in self._worst.items()
        ]
        return {
            **first,
            "scan": str(FittedScan.of(self._first)._replace(photons=self._photons)),
            "photons": self._photons,
            "learned": self._last["learned"],
            "diagnostics": self._last["diagnostics"],
            "notes": json.dumps([*(frames.notes if frames else ()), *json.loads(first["notes"])]),
            **warning_attributes(warnings),
            **({"frame_period_s": frames.period} if frames and frames.period else {}),
        }


def _variables(node: Any) -> dict[Any, _Variable]:
    variables = node.variables
    return {
        name: (variables[name].dims, variables[name].values, variables[name].attrs) for name in node.data_vars
    }


def _facts(tree: xr.DataTree) -> dict[Any, _Variable]:
    found, example = json.loads(tree.attrs["findings"]), tree["example"].attrs
    dwell = tree["constant_data"].variables["dwell"].values
    return {
        "photons": ((), np.array(tree.attrs["photons"], np.int64), {}),
        "finding": (("finding_name",), np.isin(NAMES, found), {}),
        "dwell": (PIXEL, dwell.astype(np.float32), {}),
        **{f"example_{axis}": ((), np.array(example[axis], np.int64), {}) for axis in PIXEL},
        **{name: ((), np.array(x, float), {}) for name, x in learned(tree).items() if np.ndim(x) == 0},
    }


def _stacked(frames: list[dict[Any, _Variable]]) -> xr.Dataset:
    """What only some frames have is NaN in the others."""
    variables = {}
    for name, (axes, like, attributes) in {name: x for frame in frames for name, x in frame.items()}.items():
        blank = np.full_like(like, np.nan if like.dtype.kind == "f" else 0)
        values = np.stack([frame[name][1] if name in frame else blank for frame in frames])
        variables[name] = ("frame", *axes), values, attributes
    return xr.Dataset(variables)


def is_sequence(tree: xr.DataTree) -> bool:
    return "frames" in tree.children and "frame" in tree["maps"].dims


def evenly_spaced(tree: xr.DataTree, most: int) -> slice:
    """The places of at most so many frames, at equal steps from the first."""
    return slice(None, None, -(-tree["maps"].sizes["frame"] // most))


def select_frame(result: Any, frame: int) -> Any:
    """One frame of a result of `video`, as the result of a single scan, which can be drawn, saved and exported.

    Args:
        result: From `fit` or `load`, with an axis `frame`.
        frame: Its number on that axis.
    """
    return to_arviz(numbered_frame(to_tree(result), frame))


def numbered_frame(tree: xr.DataTree, frame: Any) -> xr.DataTree:
    if not is_sequence(tree):
        raise InputError(
            f"this result of {tree.attrs['model']} is of one scan, and has no frames to choose from"
        )
    numbers = tree["frames"].to_dataset()["frame"].values
    number = checks.whole(0)("the frame", int(frame) if str(frame).isdecimal() else frame)
    if number not in numbers:
        raise InputError(
            f"there is no frame {number}; choose one of the {numbers.size} from {numbers[0]} to {numbers[-1]}"
        )
    return frame_at(tree, int(np.searchsorted(numbers, number)))


def frame_at(tree: xr.DataTree, place: int) -> xr.DataTree:
    """Its findings are its own, with the evidence of the worst frame."""
    maps, example, facts = (tree[name].to_dataset().isel(frame=place, drop=True).load() for name in BY_FRAME)
    example.attrs = {axis: int(facts[f"example_{axis}"]) for axis in PIXEL}
    constants = tree["constant_data"].to_dataset().assign({"dwell": (PIXEL, facts["dwell"].values)})
    others = set(facts["finding_name"].values[~facts["finding"].values])
    attributes: dict[Any, Any] = {
        **tree.attrs,
        "frame": int(tree["frames"].to_dataset()["frame"][place]),
        "scan": str(FittedScan.of(tree)._replace(photons=int(facts["photons"]))),
        "photons": int(facts["photons"]),
        "learned": json.dumps(
            {x: float(facts[x]) if x in facts else own for x, own in learned(tree).items()}
        ),
        **warning_attributes(
            [x for x in json.loads(tree.attrs["warnings"]) if name_and_text(x)[0] not in others]
        ),
    }
    return xr.DataTree.from_dict(
        {"/": xr.Dataset(attrs=attributes), "maps": maps, "example": example, "constant_data": constants}
    )
