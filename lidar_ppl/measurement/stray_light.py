"""Light that is no surface of the scene: the sensor's window, banks of fog, and glare."""

from collections.abc import Callable
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Int

from lidar_ppl._util.errors import InputError
from lidar_ppl._util.struct import Struct, static

WINDOW, FOG, GLARE = KINDS = "window", "fog", "glare"
MAPS = {kind: f"{kind}_photons" for kind in KINDS}


class StrayLight(Struct):
    """A rate that adds to the returns and the background: Σₖ amounts[pixel, k] · shapes[k, bin].

    A fit learns it from the photons, and keeps it in `Scan.stray`. A `Scene` may hold one of its own.

    Attributes:
        amounts: The photons of each term in each pixel, if its shape sums to one.
        shapes: The share of each term's photons in each of the scan's bins.
        kinds: For each term, "window", "fog" or "glare".

    >>> fog = StrayLight(np.full((1, 2, 1), 10.0), np.array([[0.1, 0.6, 0.3]]), ("fog",))
    >>> fog.photons()
    array([[10., 10.]])
    """

    amounts: Float[np.ndarray, "row col term"]
    shapes: Float[np.ndarray, "term bin"]
    kinds: tuple[str, ...] = static()

    def __post_init__(self) -> None:
        amounts, shapes, terms = np.shape(self.amounts), np.shape(self.shapes), len(self.kinds)
        if len(amounts) != 3 or len(shapes) != 2 or not amounts[2] == shapes[0] == terms:
            raise InputError(
                f"the stray light has amounts of shape {amounts}, shapes of shape {shapes} and {terms} kinds; give "
                "them on (row, col, term), (term, bin) and (term,)"
            )
        if not isinstance(self.kinds, tuple) or not set(self.kinds) <= set(KINDS):
            raise InputError(
                f"the stray light's kinds are {self.kinds!r}; give a tuple of {', '.join(KINDS)}"
            )

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        """Return the sum of these rates."""
        return cls(
            np.concatenate([x.amounts for x in parts], -1, dtype=np.float32),
            np.concatenate([x.shapes for x in parts], dtype=np.float32),
            tuple(kind for x in parts for kind in x.kinds),
        )

    def of_kind(self, *kinds: str) -> Self:
        """Return the terms of these kinds alone."""
        chosen = [term for term, kind in enumerate(self.kinds) if kind in kinds]
        return type(self)(
            self.amounts[..., chosen], self.shapes[chosen], tuple(self.kinds[x] for x in chosen)
        )

    def photons(self) -> Float[np.ndarray, "row col"]:
        """Return each pixel's photons of all terms, over the whole window."""
        return (self.amounts * self.shapes.sum(1)).sum(-1)

    def maps(self) -> dict[str, Float[np.ndarray, "row col"]]:
        """Return the photons of each kind, under the name of its map in a result."""
        return {
            MAPS[kind]: self.of_kind(kind).photons().astype(np.float32) for kind in dict.fromkeys(self.kinds)
        }

    def scaled(self, factor: Float[np.ndarray, "#row #col"] | float) -> Self:
        """Return the rate with each pixel's photons multiplied by this factor."""
        return self.replace(amounts=self.amounts * (factor if np.isscalar(factor) else factor[..., None]))  # type: ignore[index]

    def recorded_in(self, shape: tuple[int, ...], recorded: Bool[np.ndarray, "bin"] | None) -> Self:
        """Return the rate with nothing in the bins that were not recorded, in a scan of this shape."""
        if (own := (*self.amounts.shape[:2], self.shapes.shape[1])) != (*shape[:2], shape[-1]):
            raise InputError(
                f"the stray light has {own[0]} x {own[1]} pixels and {own[2]} bins, but the scan has shape {shape}; "
                "give it the scan's pixels and bins"
            )
        return self if recorded is None else self.replace(shapes=self.shapes * recorded)

    def take(self, pixels: Int[np.ndarray, "row col"]) -> Self:
        """Return the rate in these pixels, which are numbered row by row."""
        return self.replace(amounts=self.amounts.reshape(-1, len(self.kinds))[pixels])

    def averaged(
        self, summed: Callable[[np.ndarray], np.ndarray], dwell: Float[np.ndarray, "row col"]
    ) -> Self:
        """Return the rate in larger pixels. `summed` adds up an image within each of them."""
        amounts = [summed(x * dwell) / summed(dwell).clip(1e-300) for x in np.moveaxis(self.amounts, -1, 0)]
        return self.replace(amounts=np.stack(amounts, -1))

    def at(
        self, pixel: Int[np.ndarray, "entry"], time: Int[np.ndarray, "entry"]
    ) -> Float[np.ndarray, "entry"]:
        """Return the rate in these bins of these pixels, which are numbered row by row."""
        rate = np.zeros(pixel.shape)
        for amount, shape in zip(self.amounts.reshape(-1, len(self.kinds)).T, self.shapes, strict=True):
            lit = np.flatnonzero((shape > 0)[time])
            rate[lit] += amount[pixel[lit]] * shape[time[lit]]
        return rate

    def between(
        self, pixels: Int[np.ndarray, "chosen"], edges: Int[np.ndarray, "chosen edge"]
    ) -> Float[np.ndarray, "chosen edge-1"]:
        """Return the photons of these pixels between each one's own bins, which may lie outside the window."""
        amounts, running = self.amounts.reshape(-1, len(self.kinds))[pixels], self.shapes.cumsum(1, float)
        before = np.zeros(edges.shape)
        for amount, shares in zip(amounts.T, np.pad(running, ((0, 0), (1, 0))), strict=True):
            lit = np.flatnonzero(amount)
            before[lit] += amount[lit, None] * shares.take(edges[lit], mode="clip")
        return np.diff(before)
