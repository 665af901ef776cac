"""Lists the connected sheets of a result of `layers`, and keeps some of them."""

import json
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int

from lidar_ppl._util.errors import InputError
from lidar_ppl.results.arviz_adapter import to_arviz, to_tree
from lidar_ppl.results.maps import PIXEL

Sheets = int | str | Iterable[int] | None

# Each map of a pixel's strongest return, with the map of all its returns.
OF_EACH_RETURN = {
    **{f"depth_{end}": f"return_{end}" for end in ("bin", "sd_bin", "low_bin", "high_bin", "confidence")},
    **{
        f"depth_{end}": f"return_{end}"
        for end in ("local_sd_bin", "bound_bin", "residual_bin", "residual_sd_bin")
    },
    **{
        name: f"return_{name}"
        for name in ("range_m", "range_sd_m", "distance_m", "signal", "row_slope_bin", "col_slope_bin")
    },
    **{name: f"return_{name}" for name in ("width_bin", "tail_share", "tail_length_bin")},
    "range_systematic_sd_m": "return_range_systematic_sd_m",
}
_OF_THE_STRONGEST = "depth_mean_bin", "signal_sd", "log_bayes_factor"  # no other return has these maps
WITHOUT_DRAWS = "maps", "example", "constant_data"  # The other groups describe the fit as it was made.


def sheets(result: Any) -> Any:
    """A `pandas.DataFrame` with a row for each sheet of a result of `layers`, the largest first.

    Its columns are `returns`, the medians `distance_m` and `signal`, and `in_front`: the share of its returns that
    have another behind them, which is near 1 for a net.
    """
    maps = _with_sheets(to_tree(result))
    columns = {name: maps[f"return_{name}"] for name in ("sheet", "distance_m", "signal")}
    number, seen = return_numbers(maps)
    table = xr.Dataset(columns | {"in_front": number < seen}).to_dataframe().query("sheet >= 0")
    return table.groupby("sheet").agg(
        returns=("signal", "size"),
        distance_m=("distance_m", "median"),
        signal=("signal", "median"),
        in_front=("in_front", "mean"),
    )


def select_sheets(result: Any, keep: Sheets = None, drop: Sheets = None) -> Any:
    """A result of `layers` with only some of its sheets, such as those behind a net.

    `depth_bin`, `signal` and the other maps of one surface are then those of the strongest return that is left, and
    NaN where none is. Sheets and returns keep their numbers. Draws are left out.

    Args:
        result: From `fit` or `load`. It is not changed.
        keep: Numbers of sheets, as `sheets` lists them: 1, [1, 2] or "1,2". By default all.
        drop: Those to leave out.
    """
    chosen = with_sheets(to_tree(result), keep, drop)
    return chosen if isinstance(result, xr.DataTree) else to_arviz(chosen)


def with_sheets(tree: xr.DataTree, keep: Sheets, drop: Sheets) -> xr.DataTree:
    maps = _with_sheets(tree)
    sheet = maps["return_sheet"].values
    present = np.unique(sheet[sheet >= 0])
    wanted = np.setdiff1d(present if keep is None else _numbers(keep, present), _numbers(drop, present))
    if present.size and not wanted.size:
        raise InputError("no sheet would be left; keep more, or drop fewer")
    groups = {name: tree[name].to_dataset() for name in WITHOUT_DRAWS}
    groups["maps"] = _only(maps, np.isin(sheet, wanted))
    note = f"only {wanted.size:,} of {present.size:,} sheets were kept"
    attributes = {**tree.attrs, "notes": json.dumps([*json.loads(tree.attrs["notes"]), note])}
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **groups})


def return_numbers(maps: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
    """Each return's place in its pixel from 1, the nearest first, and the pixel's number of returns, as fitted."""
    if "return_number" in maps:
        return maps["return_number"], maps["n_returns_fitted"]
    return maps["layer"] + 1, maps["n_returns"]


def largest(sheet: Int[np.ndarray, "*place"], most: int, least_share: float = 0.01) -> list[int]:
    """The numbers of up to so many sheets, each with at least that share of the returns."""
    sizes = np.bincount(sheet[sheet >= 0])
    return [int(x) for x in np.argsort(-sizes, kind="stable")[:most] if sizes[x] >= least_share * sizes.sum()]


def _with_sheets(tree: xr.DataTree) -> xr.Dataset:
    if "return_sheet" not in tree["maps"]:
        raise InputError(f"a result of {tree.attrs['model']} has no sheets; fit the model layers")
    return tree["maps"].to_dataset()


def _numbers(given: Sheets, present: Int[np.ndarray, "sheet"]) -> list[int]:
    if given is None:
        return []
    items: list[Any] = list(given) if isinstance(given, Iterable) else [given]
    if isinstance(given, str):
        items = [int(x) if x.strip().isdecimal() else x for x in given.split(",")]
    for item in items:
        if isinstance(item, bool) or not isinstance(item, numbers.Integral) or item not in present:
            some = ", ".join(map(str, present[:8])) + ", …" * (present.size > 8)
            raise InputError(
                f"there is no sheet {item!r}; "
                + (f"choose among {some}, with commas between" if some else "the result has no returns")
            )
    return items


def _only(maps: xr.Dataset, kept: Bool[np.ndarray, "row col layer"]) -> xr.Dataset:
    number, seen = return_numbers(maps)
    each = (*PIXEL, "layer")
    chosen = maps.drop_vars(_OF_THE_STRONGEST, errors="ignore").assign(
        return_number=(
            each,
            np.broadcast_to(number, kept.shape).astype(np.int8),
            {"long_name": "place of each return among those that were fitted, from 1", "units": "1"},
        ),
        n_returns_fitted=(PIXEL, seen.values, {"long_name": "returns of all sheets", "units": "1"}),
    )
    order, detected = np.argsort(~kept, -1, kind="stable"), kept.any(-1)
    new = {
        name: np.take_along_axis(np.where(kept, x.values, np.nan if x.dtype.kind == "f" else -1), order, -1)
        for name, x in chosen.items()
        if x.dims == each
    }
    strongest = np.nan_to_num(new["return_signal"], nan=-1).argmax(-1)[..., None]
    for name, source in OF_EACH_RETURN.items():
        if name in maps and source in new:
            new[name] = np.take_along_axis(new[source], strongest, -1)[..., 0]
    chance = number_probability(np.nan_to_num(new["return_probability"]))
    new |= {
        "detected": np.asarray(detected),
        "presence": 1 - chance[..., 0],
        "n_returns": kept.sum(-1),
        "n_returns_probability": chance,
    }
    return chosen.assign({name: chosen[name].copy(data=values) for name, values in new.items()})


def number_probability(chance: Float[np.ndarray, "row col slot"]) -> Float[np.ndarray, "row col k"]:
    """The probability of each number of returns, if the slots are independent."""
    total = np.broadcast_to(np.arange(chance.shape[-1] + 1) == 0, (*chance.shape[:2], chance.shape[-1] + 1))
    for own in np.moveaxis(chance, -1, 0)[..., None]:
        total = (1 - own) * total + own * np.roll(total, 1, -1)
    return total
