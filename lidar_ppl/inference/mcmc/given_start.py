"""Starting values that a user gives, and how a sampler takes them."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from lidar_ppl._util.errors import InputError
from lidar_ppl.measurement.scan import Scan

_LAYERED = "depth_bin", "signal"  # on (row, col, layer) where a pixel has several returns


class Domain(NamedTuple):
    """The values that an unknown may have, as a test of each element and in words."""

    holds: Callable[[np.ndarray], Any]
    words: str

    @classmethod
    def whole(cls, low: int, high: int) -> "Domain":
        return cls(
            lambda x: (x >= low) & (x <= high) & (x == np.round(x)), f"whole numbers from {low} to {high}"
        )


POSITIVE = Domain(lambda x: x > 0, "numbers above 0")


class Init(NamedTuple):
    """
    Attributes:
        values: By the names of a model's `params`, on (start, ...). The chains take the starts in turn.
        from_result: They are whatever an earlier result held, of which a sampler takes what it can use.
    """

    values: Mapping[str, np.ndarray]
    from_result: bool
    scan: Scan

    @classmethod
    def of_values(cls, given: Mapping[str, Any], scan: Scan) -> "Init":
        values = {}
        for name, value in given.items():
            try:
                values[name] = np.asarray(value, float)[None]
            except (TypeError, ValueError):
                raise InputError(f"init[{name!r}] is no number or array of numbers; give one") from None
        return cls(values, False, scan)


class GivenStart:
    """One chain's part of an `Init`. It notes the names that a sampler `asked` for, and those that were `taken`."""

    def __init__(self, init: Init, chain: int) -> None:
        self.values = {name: x[chain % len(x)] for name, x in init.values.items()}
        self.from_result, self.scan = init.from_result, init.scan
        self.asked: list[str] = []
        self.taken: list[str] = []

    def value(self, name: str, own: Any, domain: Domain) -> np.ndarray:
        """The sampler's `own` start, with the given values wherever those are not NaN."""
        self.asked.append(name)
        own = np.asarray(own)
        if name not in self.values or (given := self._shaped(name, own.shape)) is None:
            return own
        usable = np.isfinite(given) & np.asarray(domain.holds(given))
        if not self.from_result and (wrong := ~usable & ~np.isnan(given)).any():
            raise InputError(f"init[{name!r}] holds {given[wrong][0]:g}; give {domain.words}")
        self.taken += [name] * bool(usable.any() or not self.from_result)
        return np.where(usable, given, own)

    def depth(self, own: Any) -> np.ndarray:
        """As `value` for "depth_bin", but from and to the scan's own bins."""
        scan = self.scan
        ends = (scan.to_input_bins(x) for x in (-0.5, scan.bins - 0.5))
        window = Domain(
            lambda x: abs(scan.from_input_bins(x) + 0.5 - scan.bins / 2) <= scan.bins / 2,
            "depths within the window, from {:g} to {:g}".format(*ends),
        )
        given = self.value("depth_bin", np.full(np.shape(own), np.nan), window)
        return np.where(np.isnan(given), own, scan.from_input_bins(given))

    def check_taken(self) -> None:
        """Once the sampler has had its turn."""
        moved = ", ".join(dict.fromkeys(self.asked))
        if not self.from_result and (left := [name for name in self.values if name not in self.taken]):
            raise InputError(
                f"init gives {left[0]!r}, which these chains do not sample; drop it, and choose from: {moved}"
            )
        if not self.taken:
            raise InputError(f"init holds nothing that these chains sample; give values for any of: {moved}")

    def _shaped(self, name: str, shape: tuple[int, ...]) -> np.ndarray | None:
        given = self.values[name]
        if given.shape == shape or not (given.ndim or self.from_result):
            return np.broadcast_to(given, shape)
        if not self.from_result:
            raise InputError(f"init[{name!r}] has shape {given.shape}; give one number, or shape {shape}")
        if name in _LAYERED and given.ndim == 3 and given.shape[:2] == shape[:2] and len(shape) <= 3:
            layers = shape[2] if len(shape) == 3 else 1
            padded = np.pad(given, ((0, 0), (0, 0), (0, layers)), constant_values=np.nan)
            return padded[..., :layers].reshape(shape)
        return None
