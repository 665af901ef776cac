"""Cuts a scan into tiles on which the program is evaluated, and tests that its pixels allow that."""

import copy
import math
from collections.abc import Callable, Iterable
from functools import partial
from itertools import product
from typing import Any, NamedTuple, Self, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from lidar_ppl._compute.buckets import rounded_up
from lidar_ppl._compute.devices import cores, devices, threads
from lidar_ppl._compute.reuse import Traced
from lidar_ppl._util.progress import progress_bar
from lidar_ppl.inference.laplace.occupied_bins import slots_for
from lidar_ppl.inference.laplace.pixel_terms import Evaluation, PixelTerms, Point, at_point, evaluation
from lidar_ppl.inference.laplace.roles import DEPTH, Roles, refusal
from lidar_ppl.inference.laplace.table import Cells
from lidar_ppl.inference.mcmc.general.statement import Statement, Values
from lidar_ppl.inference.mmle import Search
from lidar_ppl.measurement.histograms import to_array
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.measurement.window import Window

Output = TypeVar("Output")

_TILE_ENTRIES, _FEWEST_PIXELS, _MOST_PIXELS = 2**19, 256, 4096
_MASKS = 4  # So many random halves of the pixels are changed in the test of locality.
_PRIOR_DEVIATIONS = 5.0


class Tile(NamedTuple):
    """A rectangle of pixels. The last in a row or column overlaps the one before, so that all have one size.

    Attributes:
        own: False for the pixels that belong to an earlier tile.
        brightest: The depth around which each pixel has the most photons, in the input's bins.
    """

    place: tuple[slice, slice]
    own: Bool[np.ndarray, "row col"]
    terms: PixelTerms
    brightest: Float[np.ndarray, "pixel"]

    def of(self, image: np.ndarray, axis: int = 0) -> np.ndarray:
        """Return this tile's part of an array whose rows are at `axis`, with one axis of pixels."""
        part = image[(slice(None),) * axis + self.place]
        return part.reshape(*part.shape[:axis], self.own.size, *part.shape[axis + 2 :])


class Tiling(NamedTuple):
    """A program on the tiles of a scan. One that `reads_place` has the whole image as its only tile."""

    statement: Statement
    roles: Roles
    tiles: list[Tile]
    start: Values
    reads_place: bool

    @classmethod
    def of(cls, statement: Statement, always_cut: bool = False) -> Self:
        """With `always_cut`, a small image is cut too, which tests whether the program reads a pixel's place."""
        roles, slots = Roles.of(statement), slots_for(statement)
        start = {
            name: np.asarray(Search.of(statement.searches[name]).start, np.float32) for name in roles.params
        }
        start |= {name: np.zeros(shape, np.float32) for name, shape in roles.shared_sites.items()}
        tiles_of = partial(_tiles, statement, roles, slots, start)
        whole = cls(statement, roles, tiles_of(statement.size), start, False)._with_shared_centres()
        probes = whole._probes()
        whole._check_local(*probes)
        if (sides := _sides(statement, slots, always_cut)) == statement.size:
            return whole
        try:
            tiled = whole._replace(tiles=tiles_of(sides))
            if tiled._agrees(whole.at(whole.tiles[0], probes[0]), probes[0]):
                return tiled
        except (ValueError, TypeError, IndexError, KeyError, AssertionError):
            pass  # The program holds an array of the image's size.
        return whole._replace(reads_place=True)

    def map(
        self,
        function: Callable[..., Output],
        *arguments: Iterable[Any],
        label: str = "",
        progress: bool = False,
    ) -> list[Output]:
        """Apply `function(tile, ...)` to each tile, on all cores."""
        found = []
        with threads(cores()) as pool, progress_bar(label, len(self.tiles), progress) as advance:
            for output in pool.map(function, self.tiles, *arguments):
                found.append(output)
                advance(1)
        return found

    def joined(self, parts: Iterable[np.ndarray], axis: int = 0) -> np.ndarray:
        """Return the image of the tiles' arrays. Their axis of pixels becomes the rows and the columns."""
        image = None
        for tile, part in reversed(list(zip(self.tiles, parts, strict=True))):
            before, after = part.shape[:axis], part.shape[axis + 1 :]
            image = np.empty((*before, *self.statement.size, *after), part.dtype) if image is None else image
            image[(slice(None),) * axis + tile.place] = part.reshape(*before, *tile.own.shape, *after)
        assert image is not None
        return image

    def at(self, tile: Tile, point: Point, shared: Values | None = None) -> Evaluation:
        found: Evaluation = jax.device_get(
            at_point(tile.terms, self.start if shared is None else shared, point)
        )
        return found

    def at_prior_means(self, tile: Tile, combination: int, shared: Values | None = None) -> Evaluation:
        """Evaluate the program at the brightest depths. A prior may depend on an earlier site, so it takes turns."""
        point = _blank(tile.own.size, self.roles)
        point = point._replace(depth=tile.brightest, combination=point.combination + combination)
        for _ in range(min(len(self.roles.continuous), 2)):
            point = point._replace(free=self.at(tile, point, shared).centre)
        return self.at(tile, point, shared)

    def cells(self) -> tuple[list[list[Cells]], bool]:
        """Return each tile's cells for each combination, and whether they leave out a part of the depth's prior."""
        scan, combinations = self.statement.scan, range(self.roles.combinations)
        priors = np.array(
            [[self.at_prior_means(x, k).depth_prior for k in combinations] for x in self.tiles], float
        )
        low, high, is_cut = _depth_range(scan, *np.moveaxis(priors, 2, 0))
        number = rounded_up(math.ceil((high - low).max() / (response_width(scan) / 2)), 8)
        ends = zip(low.astype(np.float32), ((high - low) / number).astype(np.float32), strict=True)
        return [[Cells(*own, number) for own in zip(*both, strict=True)] for both in ends], is_cut

    def _with_shared_centres(self) -> Self:
        tiling = self
        for _ in self.roles.shared_sites:
            tiling = tiling._replace(
                start=self.start | tiling.at_prior_means(self.tiles[0], 0).shared_centres
            )
        return tiling

    def _probes(self) -> tuple[Point, Point]:
        """Return two random points near the priors' means and the photons."""
        (tile,), rng, scan = self.tiles, np.random.default_rng(0), self.statement.scan
        usual = self.at_prior_means(tile, 0)
        low, high, _ = _depth_range(scan, *usual.depth_prior)

        def probe() -> Point:
            depth = tile.brightest + response_width(scan) * rng.uniform(-1, 1, tile.own.size)
            depth = np.where((depth > low) & (depth < high), depth, rng.uniform(low, high))
            free = usual.centre + usual.spread * rng.uniform(-0.5, 0.5, usual.centre.shape)
            combination = rng.integers(self.roles.combinations, size=tile.own.size, dtype=np.int32)
            return Point(depth.astype(np.float32), combination, free.astype(np.float32))

        return probe(), probe()

    def _check_local(self, first: Point, second: Point) -> None:
        """A change of a site in some pixels must change only those pixels' terms, and no continuous one the cells."""
        (tile,), roles, rng = self.tiles, self.roles, np.random.default_rng(0)
        changes = {DEPTH: first._replace(depth=second.depth)}
        changes |= {name: first._replace(combination=second.combination) for name in list(roles.discrete)[:1]}
        for name, place in roles.continuous.items():
            changes[name] = first._replace(free=first.free.copy())
            changes[name].free[:, place] = second.free[:, place]
        before = self.at(tile, first)
        moved = {name: self.at(tile, first, self.start | {name: x + 1}) for name, x in self.start.items()}
        for name, changed in changes.items():
            after = moved[name] = self.at(tile, changed)
            for mask in rng.random((_MASKS, tile.own.size)) < 0.5:
                mixed = Point(*(np.where(mask, x.T, y.T).T for x, y in zip(changed, first, strict=True)))
                wanted = np.where(mask, after.log_density, before.log_density)
                if not np.allclose(self.at(tile, mixed).log_density, wanted, 1e-5, 1e-4):
                    others = list(roles.discrete)[1:] if name in roles.discrete else []
                    which = " or ".join(["it", *map(repr, others)])
                    raise refusal(name, f"{which} reaches the terms of other pixels, as under a blur")
        for name, after in moved.items():
            if name not in roles.discrete and not np.array_equal(
                after.depth_prior[:2], before.depth_prior[:2]
            ):
                raise refusal(DEPTH, f"its support depends on {name!r}", "give it fixed bounds")

    def _agrees(self, whole: Evaluation, point: Point) -> bool:
        """Return whether the tiles give what the whole image does, wherever a pixel was measured."""
        statement = self.statement

        def part(tile: Tile, values: Any) -> np.ndarray:
            return tile.of(values.reshape(*statement.size, *values.shape[1:]))

        for tile in self.tiles:
            own, measured = (
                self.at(tile, jax.tree.map(partial(part, tile), point)),
                statement.scan.exposure() > 0,
            )
            pairs: list[tuple[Any, Any]] = [
                (own.log_density, part(tile, whole.log_density)),
                (own.of_shared, whole.of_shared),
            ]
            for name, values in whole.sites.items():
                if statement.layouts[name].axis is None:
                    pairs.append((own.sites[name], values))
                else:
                    pairs.append(
                        (own.sites[name][measured[tile.place]], values[tile.place][measured[tile.place]])
                    )
            if not all(
                x.shape == y.shape and np.allclose(x, y, 1e-5, 1e-3, equal_nan=True) for x, y in pairs
            ):
                return False
        return True


def response_width(scan: Scan) -> float:
    """Return the narrowest band's full width at half maximum, in the input's bins. It is at least one bin."""
    response = scan.require_response()
    return scan.stride * max(min(response.band(band).fwhm for band in range(scan.bands)), 1.0)


def _sides(statement: Statement, slots: int, always_cut: bool) -> tuple[int, ...]:
    scan = statement.scan
    entries = scan.bands * (slots if slots and statement.sparse else scan.bins)
    pixels = int(np.clip(_TILE_ENTRIES // entries, _FEWEST_PIXELS, _MOST_PIXELS))
    side = max(math.isqrt(pixels), pixels // min(statement.size))
    return tuple(math.ceil(x / max(math.ceil(x / side), 1 + always_cut)) for x in statement.size)


def _tiles(
    statement: Statement, roles: Roles, slots: int, shared: Values, sides: tuple[int, ...]
) -> list[Tile]:
    tiles = []
    for corner in product(*(range(0, x, side) for x, side in zip(statement.size, sides, strict=True))):
        stops = np.minimum(np.add(corner, sides), statement.size).tolist()
        rows, cols = (slice(stop - side, stop) for stop, side in zip(stops, sides, strict=True))
        cropped = copy.copy(statement)
        if sides != statement.size:
            cropped.scan, cropped.size = statement.scan.crop(Window((rows,), (cols,))), sides
        traced = Traced.of(
            partial(evaluation, cropped, roles, slots), shared, _blank(math.prod(sides), roles)
        )
        own = np.outer(np.r_[rows] >= corner[0], np.r_[cols] >= corner[1])
        # Arrays that are bound to a device take the work there, from any thread.
        tiles.append(Tile((rows, cols), own, jax.device_put(traced, devices()[0]), _brightest(cropped.scan)))
    return tiles


def _blank(pixels: int, roles: Roles) -> Point:
    return Point(
        np.zeros(pixels, np.float32),
        np.zeros(pixels, np.int32),
        np.zeros((pixels, roles.dimensions), np.float32),
    )


def _brightest(scan: Scan) -> Float[np.ndarray, "pixel"]:
    width, pixels, found = response_width(scan) / scan.stride, scan.rows * scan.cols, []
    background = scan.relative_background() / scan.bins
    for part in np.array_split(np.arange(pixels), math.ceil(pixels / _MOST_PIXELS)):
        counts = to_array(scan.take(part).histograms, np.int32).reshape(len(part), -1, scan.bins).sum(1)
        excess = (counts - counts.sum(1, keepdims=True) * background).astype(np.float32)
        for _ in range(2):
            excess = ndimage.uniform_filter1d(excess, 1 + 2 * round(width / 2), mode="constant")
        found.append(excess.argmax(1))
    return scan.to_input_bins(np.concatenate(found).astype(float)).astype(np.float32)


def _depth_range(
    scan: Scan, low: np.ndarray, high: np.ndarray, mean: np.ndarray, deviation: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return the ends of the cells, and whether they cut the prior.

    They follow the prior, but no further from the scan's window than that is long. Under a prior with no bound and no
    variance, they end just outside the window.
    """
    first, last = scan.to_input_bins(-0.5), scan.to_input_bins(scan.bins - 0.5)
    margin, length, reach = 2 * response_width(scan), last - first, _PRIOR_DEVIATIONS * deviation
    reach = np.where(np.isfinite(mean + reach), reach, np.nan)
    wanted_low = np.where(np.isfinite(low), low, np.fmin(mean - reach, first - margin))
    wanted_high = np.where(np.isfinite(high), high, np.fmax(mean + reach, last + margin))
    if (np.minimum(high, last + margin) <= np.maximum(low, first - margin)).all():
        raise refusal(
            DEPTH,
            f"its prior lies outside the scan's window, which spans the input's bins {first:.0f} to {last:.0f}",
            "count it in the input's bins, and place the return at scan.from_input_bins(depth_bin)",
        )
    # A pixel whose prior lies wholly beyond that reach keeps the nearest part of it.
    cut_low = np.maximum(wanted_low, np.minimum(first, wanted_high) - length)
    cut_high = np.minimum(wanted_high, np.maximum(last, wanted_low) + length)
    unknown = np.isnan(reach) & ~np.isfinite(high - low)
    return cut_low, cut_high, bool(np.any(unknown | (cut_low > wanted_low) | (cut_high < wanted_high)))
