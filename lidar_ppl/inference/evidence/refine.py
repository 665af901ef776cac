"""Replaces the coarse evidence's strong peaks, where its grid and its nodes fall short, by exact sums."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from lidar_ppl._compute.blocks import work_sizes
from lidar_ppl._compute.xla import first_maximum, unfused
from lidar_ppl.inference.evidence import peak
from lidar_ppl.inference.evidence.bands import Bands
from lidar_ppl.inference.evidence.correlation import DepthGrid

_SHARP = 0.3  # a cell with this share of the posterior is too coarse for it
_HEAVY_TAIL = 0.01
_PEAKS = 4  # refined in one pixel, at most
_MOVES = 16  # of a window, at most
_RESOLVED = 0.8  # a grid resolves a bump whose standard deviation is this many spacings


class Profile(NamedTuple):
    """The depth posterior within the cells of the best peak, at depths `whole + offsets`.

    A pixel that needed no refining has `mass` zero.
    """

    cell: Int[Array, "pixel"]
    whole: Int[Array, "pixel"]
    offsets: Float[Array, "pixel depth"]
    mass: Float[Array, "pixel depth"]
    rest: Float[Array, "pixel"]


class Cells(NamedTuple):
    """log Σ BF(d) over each cell's bins is `level + log_mass`."""

    level: Float[Array, "pixel"]
    log_mass: Float[Array, "pixel cell"]
    rest: Float[Array, "pixel cell"]


def refine(bands: Bands, span: int, rough: bool) -> tuple[Cells, Profile]:
    """Screen all pixels, and refine those that need it, in windows of `span` cells, unless `rough`."""
    pixels, grid, coarse = len(bands.total), bands.grid, bands.coarse_evidence()
    log_mass = coarse.log_evidence + jnp.log(grid.widths)
    level, best = log_mass.max(1), first_maximum(log_mass)
    cells = Cells(level, log_mass - level[:, None], coarse.rest)
    needed = (_SHARP * unfused(jnp.exp(cells.log_mass)).sum(1) < 1) | (
        _at(coarse.quadrature_tail, best) > _HEAVY_TAIL
    )
    needed &= bands.total > 0
    flat = jnp.zeros((pixels, span * grid.step), level.dtype)
    profile = Profile(best, best * grid.step, flat + jnp.arange(flat.shape[1]), flat, flat[:, 0])
    if rough:
        return cells, profile

    # Similar pixels go together, since a group takes as long as its brightest.
    order = jnp.argsort(jnp.where(needed, -bands.entries, 1))
    size = min(work_sizes().group_pixels, pixels)

    def group(turn: Array, found: tuple[Cells, Profile]) -> tuple[Cells, Profile]:
        chosen = lax.dynamic_slice_in_dim(order, turn * size, size)
        quadrature_tail, wanted, start = jax.tree.map(
            lambda x: x[chosen], (coarse.quadrature_tail, needed, found)
        )
        windows = _Windows(bands.take(chosen), grid, span)
        cells, profile = windows.refine_peaks(start[0], start[1], quadrature_tail, wanted)
        refined = cells, windows.zoom(profile, wanted)
        return jax.tree.map(lambda whole, part: whole.at[chosen].set(part), found, refined)

    return lax.fori_loop(0, -(-needed.sum() // size), group, (cells, profile))


class _Windows(NamedTuple):
    """A group of pixels, each with a window of depths that it can move."""

    bands: Bands
    grid: DepthGrid
    span: int

    def refine_peaks(
        self,
        cells: Cells,
        profile: Profile,
        quadrature_tail: Float[Array, "pixel cell"],
        wanted: Bool[Array, "pixel"],
    ) -> tuple[Cells, Profile]:
        """Refine the highest peak, then any other that might rival it."""
        rough, step = cells.log_mass, self.grid.step
        beside = jnp.pad(rough, ((0, 0), (1, 1)), constant_values=-jnp.inf)
        summit = (rough >= beside[:, :-2]) & (rough >= beside[:, 2:])
        sharp = (2 * rough - beside[:, :-2] - beside[:, 2:] > 3) & (step > 1)
        # The coarse evidence under-estimates a peak with a heavy quadrature tail, in proportion to its height.
        doubt = jnp.where(
            quadrature_tail > _HEAVY_TAIL, 5 + 0.2 * jnp.clip(cells.level, 0)[:, None], 3 * sharp
        )
        rivals = jnp.where(summit & (rough > -doubt), rough, -jnp.inf)
        index, pixel = jnp.arange(self.grid.cells), jnp.arange(len(wanted))[:, None]

        def one(state: tuple[Any, ...]) -> tuple[Any, ...]:
            turn, cells, profile, height, rivals, cell, active = state
            whole, window = self.centre_window(cell * step + step // 2, active)
            first = whole // step
            top = window.log_evidence.max(0)
            mass = jnp.exp(window.log_evidence - top).T
            by_cell = (len(first), self.span, step)
            summed = mass.reshape(by_cell).sum(-1)
            rest = (mass * window.rest.T).reshape(by_cell).sum(-1) / jnp.clip(summed, 1e-30)
            level = jnp.maximum(cells.level, window.level + top)
            inside = pixel, first[:, None] + jnp.arange(self.span)
            exact = jnp.log(summed) + (window.level + top - level)[:, None]
            log_mass = (cells.log_mass + (cells.level - level)[:, None]).at[inside].set(exact)
            cells = _where(active, Cells(level, log_mass, cells.rest.at[inside].set(rest)), cells)

            reached = window.level + top + jnp.log(mass.sum(1))
            mass /= mass.sum(1, keepdims=True)
            found = Profile(first, whole, profile.offsets, mass, (mass * window.rest.T).sum(1))
            better = active & (reached > height)
            done = (index >= first[:, None]) & (index < first[:, None] + self.span) | (index == cell[:, None])
            rivals = jnp.where(done, -jnp.inf, rivals)
            profile, height = _where(better, (found, reached), (profile, height))
            active &= rivals.max(1) > -jnp.inf
            return turn + 1, cells, profile, height, rivals, first_maximum(rivals), active

        state = 0, cells, profile, jnp.full_like(cells.level, -jnp.inf), rivals, profile.cell, wanted
        return lax.while_loop(lambda state: state[-1].any() & (state[0] < _PEAKS), one, state)[1:3]

    def centre_window(
        self, centre: Int[Array, "pixel"], active: Bool[Array, "pixel"]
    ) -> tuple[Array, peak.Peak]:
        """Evaluate whole bins around `centre`, moving on until the best of them is well served."""
        step, bins = self.grid.step, self.grid.pulse.bins
        size = self.span * step
        offsets = jnp.broadcast_to(jnp.arange(size, dtype=jnp.float32)[:, None], (size, len(centre)))

        def move(state: tuple[Any, ...]) -> tuple[Any, ...]:
            turn, centre, found, moving = state
            whole = (
                jnp.clip(centre // step - self.span // 2, 0, jnp.maximum(self.grid.last + 1 - self.span, 0))
                * step
            )
            window = self.bands.evaluate(whole, (centre - whole).astype(offsets.dtype), offsets, moving)
            best = first_maximum(window.log_evidence.T)
            at_side = (best < size // 4) & (whole > 0) | (best >= size - size // 4) & (whole + size < bins)
            onward = (
                moving & (whole + best != centre) & (at_side | self.nodes_misplaced(window, centre - whole))
            )
            return turn + 1, whole + best, _where(moving, (whole, window), found, axis=-1), onward

        blank = centre, peak.Peak(offsets[0], offsets, offsets)
        state = 0, jnp.minimum(centre, bins - 1), blank, active
        return lax.while_loop(lambda state: state[-1].any() & (state[0] < _MOVES), move, state)[2]

    def zoom(self, profile: Profile, wanted: Bool[Array, "pixel"]) -> Profile:
        """Where whole bins do not resolve the posterior, close in on it until the grid does."""
        size = profile.offsets.shape[1]
        ruler = jnp.arange(size) - (size - 1) / 2

        def coarse(profile: Profile) -> tuple[Array, Array, Array]:
            mean = (profile.mass * profile.offsets).sum(1)
            deviation = jnp.sqrt((profile.mass * (profile.offsets - mean[:, None]) ** 2).sum(1))
            return mean, deviation, (profile.offsets[:, -1] - profile.offsets[:, 0]) / (size - 1)

        def closer(state: tuple[Any, ...]) -> tuple[Any, ...]:
            turn, profile, active = state
            mean, deviation, spacing = coarse(profile)
            shift = jnp.round(mean)
            whole, centre = profile.whole + shift.astype(jnp.int32), mean - shift
            # The peak lies within a spacing of the mean; one at the window's side may lie beyond.
            at_side = profile.mass[:, 0] + profile.mass[:, -1] > 0.2
            extent = jnp.maximum(10 * deviation, spacing * jnp.where(at_side & (turn > 0), size, 3))
            offsets = centre + ruler[:, None] * extent / size
            window = self.bands.evaluate(whole, centre, offsets, active)
            mass = jax.nn.softmax(window.log_evidence, axis=0).T
            found = Profile(profile.cell, whole, offsets.T, mass, (mass * window.rest.T).sum(1))
            _, deviation, spacing = coarse(found)
            # Below 1e-5 bins, float32 has nothing more to tell.
            return (
                turn + 1,
                _where(active, found, profile),
                active & (deviation < _RESOLVED * spacing) & (spacing > 1e-5),
            )

        state = 0, profile, wanted & (coarse(profile)[1] < _RESOLVED)
        return lax.while_loop(lambda state: state[-1].any() & (state[0] < _MOVES), closer, state)[1]

    def nodes_misplaced(self, window: peak.Peak, centre: Int[Array, "pixel"]) -> Bool[Array, "pixel"]:
        """Whether the best depth is so much better than the one the nodes were placed for that they may miss."""
        log_improvement = window.log_evidence.max(0) - _at(window.log_evidence.T, centre)
        return (self.bands.total > peak.WHOLE_RANGE_PHOTONS) & (log_improvement > 2)


def _at(values: Float[Array, "pixel cell"], index: Int[Array, "pixel"]) -> Float[Array, "pixel"]:
    return jnp.take_along_axis(values, index[:, None], 1, mode="clip")[:, 0]


def _where(pixels: Bool[Array, "pixel"], new: Any, old: Any, axis: int = 0) -> Any:
    """Choose between two pytrees by pixel, which is the first or the last axis of every leaf."""

    def choose(a: Array, b: Array) -> Array:
        return jnp.where(pixels if axis else pixels.reshape(-1, *[1] * (a.ndim - 1)), a, b)

    return jax.tree.map(choose, new, old)
