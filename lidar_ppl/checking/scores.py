"""The log-likelihood of each pixel's counts at draws from a fit, which may have been shown other counts."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from lidar_ppl.checking.predictive import program_draws
from lidar_ppl.likelihood.dead_time import Arrivals
from lidar_ppl.likelihood.poisson import DARK, Scene, expected_counts, log_likelihood, log_poisson
from lidar_ppl.likelihood.pulse import Pulse
from lidar_ppl.likelihood.simulate import dense_parts
from lidar_ppl.measurement.detector import Detector
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.catalogue import summary_of
from lidar_ppl.models.request import FitRequest
from lidar_ppl.results.fitted_scan import at_dwell_of, with_shape_of

if TYPE_CHECKING:
    from lidar_ppl.inference.mcmc.general.statement import Statement, Values

Scores = Float[np.ndarray, "draw row col"]
Bins = Bool[np.ndarray, "bin"] | None

_sparse_scores = jax.jit(log_likelihood)


def held_out_scores(
    key: PRNGKeyArray,
    tree: xr.DataTree,
    request: FitRequest | None,
    shown: Scan,
    hidden: Scan,
    number: int,
    bins: Bins = None,
) -> Scores:
    """Return each pixel's log-likelihood of `hidden`, at up to so many draws from the fit to `shown`.

    These are the recorded counts, so where `hidden` has a detector, the light that a model states passes through it.
    With `bins`, only those bins are scored, and `shown` had the others.
    """
    shown = shown.without_pile_up()
    tree = at_dwell_of(tree, shown)
    shown, hidden = with_shape_of(tree, shown), with_shape_of(tree, hidden)
    if bins is not None:
        hidden = _with_stray_light_in(bins, hidden)
    if summary := summary_of(tree):
        scenes = summary.scenes(key, tree, shown, number)
        return scene_scores((x.scaled(hidden.exposure()) for x in scenes), hidden, bins)
    assert request
    return program_scores(*program_draws(tree, request, hidden.replace(detector=None), number), hidden, bins)


def scene_scores(scenes: Iterable[Scene], hidden: Scan, bins: Bins = None) -> Scores:
    """Return the scores of scenes that are at the dwell of `hidden`."""
    # A plug-in estimate of no background at all would make a stray photon impossible.
    scenes = (x.replace(background=x.background + DARK) for x in scenes)
    if hidden.detector or bins is not None:
        score, pulse = _dense_scorer(hidden, bins), Pulse.in_window(hidden)
        return np.array([score(x.with_stray_of(hidden), pulse) for x in scenes], float)
    on_device = jax.device_put(hidden)
    return np.array([_sparse_scores(x, on_device) for x in scenes], float)


def program_scores(statement: "Statement", draws: list["Values"], hidden: Scan, bins: Bins = None) -> Scores:
    """Return the scores of a program that is stated on the counts of `hidden`, without their detector."""
    from lidar_ppl.inference.program.trace import COUNTS  # late, since NumPyro is slow to import

    if statement.sparse and (hidden.detector or bins is not None):

        @jax.jit
        def light(values: "Values") -> tuple[Scene, Pulse]:
            stated = statement.run(values, {})[COUNTS].base
            return stated.scene, stated.pulse

        of_scene = _dense_scorer(hidden, bins)
        return np.array([of_scene(*light(values)) for values in draws], float)

    @jax.jit
    def score(values: "Values", counts: Any) -> Array:
        site = statement.run(values, {}, counts)[COUNTS]
        if hidden.detector:
            return _through_detector(site.base.rate, counts, hidden, bins)
        scored = statement if bins is None else statement.on(statement.scan.replace(recorded=bins))
        return scored.term(site, normalised=True)

    counts = jax.device_put(statement.counts)
    return np.array([score(values, counts) for values in draws], float)


def _dense_scorer(hidden: Scan, bins: Bins) -> Callable[[Scene, Pulse], Float[np.ndarray, "row col"]]:
    """Return a function that scores a scene bin by bin, some histograms at a time."""
    counts, level = hidden.compact_counts().reshape(-1, hidden.bins), hidden.relative_background()
    scored, pulses = level > 0 if bins is None else bins, hidden.pulses() if hidden.detector else None
    # A scene's background counts the photons in the bins that its fit was shown.
    gain = 1.0 if bins is None else level.sum() / level[~bins].sum()

    def score(scene: Scene, pulse: Pulse) -> Float[np.ndarray, "row col"]:
        given = scene.replace(background=gain * scene.background), pulse, pulses, scored
        terms = [_histogram_scores(hidden.detector, *given, x, counts[x]) for x in dense_parts(hidden)]
        return np.concatenate(terms).reshape(hidden.rows, hidden.cols, -1).sum(-1)

    return score


@partial(jax.jit, static_argnums=0)
def _histogram_scores(
    detector: Detector | None,
    scene: Scene,
    pulse: Pulse,
    pulses: Any,
    bins: Bool[Array, "bin"],
    histograms: Int[Array, "histogram"],
    counts: Int[Array, "histogram bin"],
) -> Float[Array, "histogram"]:
    if detector:
        return Arrivals.of(scene, pulse, detector, pulses, histograms).log_likelihood(counts, bins)
    rate = expected_counts(scene, pulse, histograms[:, None], jnp.arange(pulse.bins))
    return jnp.where(bins, log_poisson(counts.astype(float), rate), 0).sum(1)


def _through_detector(rate: Array, counts: Array, hidden: Scan, bins: Bins) -> Float[Array, "row col"]:
    """Return the scores of a Poisson rate of arriving photons. Its median stands for the light beyond the window."""
    assert hidden.detector
    pulses = hidden.pulses()
    arriving = jnp.broadcast_to(rate, hidden.shape).reshape(-1, hidden.bins)
    flux = arriving / np.where(pulses > 0, pulses, np.inf)[:, None]
    arrivals = Arrivals(flux, jnp.median(flux, 1), jnp.asarray(pulses, float), hidden.detector)
    terms = arrivals.log_likelihood(counts.reshape(flux.shape), True if bins is None else bins)
    return terms.reshape(hidden.rows, hidden.cols, -1).sum(-1)


def _with_stray_light_in(bins: Bool[np.ndarray, "bin"], scan: Scan) -> Scan:
    """Return the scan with its stray light interpolated into these bins, in which the fit learned none."""
    if scan.stray is None:
        return scan
    time, shapes = np.arange(scan.bins), np.array(scan.stray.shapes)
    for shape in shapes:
        shape[bins] = np.interp(time[bins], time[~bins], shape[~bins])
    return scan.replace(stray=scan.stray.replace(shapes=shapes))
