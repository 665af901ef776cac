"""Brings a solution of the lattice engine, which knows only the bare response, to the returns' own shapes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from lidar_ppl._compute.xla import tuned_jit
from lidar_ppl.inference.evidence.plug_in import LocalGamma
from lidar_ppl.inference.lattice.depth_posterior import DepthPosterior
from lidar_ppl.inference.lattice.engine.brightness import Brightness, Rate
from lidar_ppl.inference.lattice.engine.problem import Problem, Variant
from lidar_ppl.inference.lattice.engine.refinement import Own, shared_again
from lidar_ppl.inference.lattice.engine.solution import Solution
from lidar_ppl.inference.shapes.gate import Cut, cut_returns
from lidar_ppl.inference.shapes.learning import Estimate, Learned, Photons, learn_shapes
from lidar_ppl.inference.shapes.piled_up import refitted
from lidar_ppl.inference.shapes.recounting import with_counted_background, with_narrower_signal
from lidar_ppl.inference.shapes.returns import ByPixel, Recording, Rest, Returns
from lidar_ppl.inference.shapes.screening import shows_spread
from lidar_ppl.likelihood.photons import Image
from lidar_ppl.likelihood.spread import Spread
from lidar_ppl.measurement.scan import Scan

# The engine's posterior within so many of a return's own widths of its depth is of that return.
_OWN_WIDTHS = 2.0


class Reshaped(NamedTuple):
    """A solution on the host, on the engine's padded image.

    Attributes:
        near: The probability that the surface lies within its return's own width of the estimate.
        cut: The pixels whose surface may lie outside the window.
        footprint: The ratio of width to slope, if the slope predicts some of the widths.
    """

    solution: Solution
    posterior: DepthPosterior
    near: Image
    spread: Spread
    cut: Bool[np.ndarray, "row col"]
    footprint: float | None = None

    @property
    def shaped(self) -> Bool[np.ndarray, "row col"]:
        return self.spread.width + self.spread.tail_share > 0

    @classmethod
    def plain(cls, solution: Solution, posterior: DepthPosterior, near: Image | None = None) -> "Reshaped":
        solution = jax.device_get(solution)
        zero = np.zeros(solution.presence.shape)
        near = solution.depth[-1] if near is None else near
        return cls(solution, posterior, near, Spread(zero, zero, zero), zero > 0)


class Reshaping(NamedTuple):
    """
    Attributes:
        by_planes: Whether depths are shared through planes, as under the network, and not by the stated pair prior.
        by_mean: Whether a depth is estimated by its posterior mean.
        piled_up: The counts as their detector recorded them, if the engine had their Poisson equivalent.
    """

    recording: Recording
    problem: Problem
    variant: Variant
    by_planes: bool
    by_mean: bool = False
    piled_up: Scan | None = None

    def of(self, found: Reshaped, others: Sequence[Returns] = (), with_spreads: bool = True) -> Reshaped:
        """Return what was found, with each term that its photons support. With none it is returned as it is."""
        if self.by_planes:
            solution = with_narrower_signal(self.recording, found.solution)
            found = found._replace(solution=with_counted_background(self.recording, solution, others))
        recording, first = self.recording, self._estimate(found.solution)
        returns = Returns(first.probability, first.depth, first.signal.mean, recording.plain())
        rest = Rest(recording, first.background.mean, others)
        cuts = cut_returns(recording, returns, rest)
        for cut in cuts:
            first.probability[cut.pixels] = 0
        if with_spreads and shows_spread(recording, returns, rest):
            sharing = _Sharing(self, found.solution)
            if learned := learn_shapes(recording, first, others, sharing):
                found = self._with_spreads(found, learned, sharing)
        found = self._with_exact_likelihood(found, first.probability, others)
        for cut in cuts:
            found = self._with_cut(found, cut)
        return found

    def _with_exact_likelihood(
        self, found: Reshaped, probability: ByPixel, others: Sequence[Returns]
    ) -> Reshaped:
        if self.piled_up is None:
            return found
        first, spread = self._estimate(found.solution), Spread(*map(np.ravel, found.spread))
        first, sharing = first._replace(probability=probability), _Sharing(self, found.solution)
        exact = refitted(self.recording, self.piled_up, first, self.recording.shapes(spread), others, sharing)
        if exact is None:
            return found
        return self._with_spreads(found, Learned(exact[0], spread, exact[1], found.footprint), sharing)

    def _estimate(self, solution: Solution) -> Estimate:
        def flat(image: Any) -> ByPixel:
            return np.broadcast_to(image, self.recording.size).astype(float).ravel()

        def photons(name: str, rate: Rate) -> Photons:
            prior, posterior, dwell = *rate, self.recording.dwell
            is_given = bool(self.problem.priors.is_given[f"{name}_photons"])
            return Photons(
                flat(posterior.mean) * dwell,
                flat(posterior.shape),
                flat(prior.mean) * dwell,
                flat(prior.shape),
                is_given,
            )

        depth, down, across = map(flat, solution.surface)
        probability = flat(solution.presence) * (self.recording.dwell > 0)
        light = map(photons, Brightness._fields, solution.light)
        return Estimate(probability, depth, flat(solution.peak[1]) ** 2, np.hypot(down, across), *light)

    def _with_spreads(self, found: Reshaped, learned: Learned, sharing: "_Sharing") -> Reshaped:
        (_, depth, variance, _, *light), old = learned.estimate, found.solution
        widths = self.recording.shapes(learned.spread).equivalent_widths()
        shaped, depth, deviation, widths = map(
            self._image, (learned.shaped, depth, np.sqrt(variance), widths)
        )
        shaped = shaped > 0
        posterior, summary, mean, near = _moved(
            found.posterior, shaped, depth, deviation, widths, self.recording.fwhm, self.by_mean
        )
        dwell = self.recording.dwell.clip(1e-30)
        rates = (
            Rate(rate.prior, LocalGamma(self._image(new.shape), self._image(new.mean / dwell)))
            for rate, new in zip(old.light, light, strict=True)
        )
        new = old._replace(
            light=Brightness(*rates),
            depth=summary,
            mean=mean,
            surface=sharing.surface._replace(depth=depth),
            own=sharing.own,
            peak=(posterior.mass, deviation),
        )
        solution, near = jax.tree.map(
            lambda x, y: y if x is y else np.where(shaped, x, y), (new, near), (old, found.near)
        )
        spread = Spread(*(x.reshape(shaped.shape) for x in learned.spread))
        return Reshaped(solution, posterior, near, spread, found.cut, learned.footprint)

    def _with_cut(self, found: Reshaped, cut: Cut) -> Reshaped:
        def put(image: Any, values: Any) -> Any:
            image = np.array(np.broadcast_to(image, self.recording.size))
            image.flat[cut.pixels] = values
            return image

        (old, posterior, near, *_), (estimate, deviation, *_) = found, cut.depth
        shape, mean = old.light.signal.posterior
        signal = LocalGamma(
            put(shape, (cut.signal / cut.signal_deviation) ** 2),
            put(mean, cut.signal / self.recording.dwell[cut.pixels]),
        )
        solution = old._replace(
            light=old.light._replace(signal=old.light.signal._replace(posterior=signal)),
            depth=tuple(map(put, old.depth, cut.depth)),
            mean=put(old.mean, estimate),
            surface=old.surface._replace(depth=put(old.surface.depth, estimate)),
            own=old.own._replace(precision=put(old.own.precision, np.nan)),
            peak=(put(old.peak[0], 1), put(old.peak[1], deviation)),
        )
        marked = put(found.cut, True)
        posterior = posterior._replace(
            rest=jnp.where(marked[..., None], 0, posterior.rest),
            before=put(posterior.before, 0),
            mass=put(posterior.mass, 1),
            mean=put(posterior.mean, estimate),
            deviation=put(posterior.deviation, deviation),
        )
        return found._replace(solution=solution, posterior=posterior, near=put(near, 1), cut=marked)

    def _image(self, values: np.ndarray) -> Any:
        return values.reshape(self.recording.size).astype(np.float32)


class _Sharing:
    """Shares depths between neighbours as the engine does, and keeps the slopes and the roughness between calls."""

    def __init__(self, reshaping: Reshaping, solution: Solution) -> None:
        self._reshaping, self.surface, self._roughness = reshaping, solution.surface, 0 * solution.presence
        self.own = solution.own
        self._slopes, self._mass = np.stack(solution.surface[1:]), solution.peak[0]
        self._learned = {name: x[-1] for name, x in solution.path.items()}

    def __call__(self, *arrays: ByPixel) -> tuple[ByPixel, ByPixel, ByPixel]:
        own = self._reshaping
        depth, step, precision, trust, width = map(own._image, arrays)
        self.own = Own(depth, step, precision)
        given = (self.surface._replace(depth=depth), step, precision, trust * self._mass, width)
        self.surface, variance, self._roughness = jax.device_get(
            tuned_jit(shared_again, 1, 2)(
                own.problem._replace(others=None, cells=None),  # type: ignore[arg-type]
                own.variant,
                own.by_planes,
                self._learned,
                *given,
                self._slopes,
                self._roughness,
            )
        )
        depth, variance, slope = (
            np.ravel(x).astype(float) for x in (self.surface.depth, variance, np.hypot(*self.surface[1:]))
        )
        return depth, variance, slope


@jax.jit
def _moved(
    posterior: DepthPosterior,
    shaped: Array,
    mean: Image,
    deviation: Image,
    width: Image,
    fwhm: Array,
    by_mean: Array,
) -> tuple[DepthPosterior, tuple[Image, ...], Image, Image]:
    """Return the posterior with a new peak in the `shaped` pixels, its summary, its mean, and `Reshaped.near`."""
    lag = posterior.cells.depth - mean[..., None]
    taken = shaped[..., None] & (abs(lag) < _OWN_WIDTHS * width[..., None])
    rest = jnp.where(taken, 0, posterior.rest)
    new = jnp.where(lag < 0, rest, 0).sum(-1), (1 - rest.sum(-1)).clip(1e-6), mean, deviation
    posterior = DepthPosterior(
        posterior.cells, rest, *(jnp.where(shaped, x, y) for x, y in zip(new, posterior[2:], strict=True))
    )
    overall = posterior.overall_mean()
    summary = posterior.summarise(fwhm, jnp.where(by_mean, overall, posterior.mean))
    return posterior, summary, overall, posterior.within(width, posterior.mean)
