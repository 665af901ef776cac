"""From a `Surface` and a scan to the maps."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from lidar_ppl._compute.buckets import padded
from lidar_ppl._compute.devices import threads
from lidar_ppl._compute.xla import tuned_jit
from lidar_ppl._util.progress import progress_bar
from lidar_ppl.inference.evidence.marginal import Depth, Evidence
from lidar_ppl.inference.lattice.depth_posterior import DepthPosterior
from lidar_ppl.inference.lattice.engine import solution
from lidar_ppl.inference.mcmc.independent_draws import draw_surfaces, uniform_levels
from lidar_ppl.inference.run import Run
from lidar_ppl.inference.shapes.reshaping import Reshaped, Reshaping
from lidar_ppl.inference.shapes.returns import Recording
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.engines.general import GeneralEngine
from lidar_ppl.models.engines.gibbs import GibbsEngine
from lidar_ppl.models.engines.tuned import TunedEngine
from lidar_ppl.models.lattice_fit import (
    ENGINE_LIMITS,
    ENGINE_NEEDS,
    cropped,
    learned_options,
    learned_paths,
    network_for,
    problem_of,
)
from lidar_ppl.models.return_shapes import shape_lines, spread_maps
from lidar_ppl.models.samplers import SURFACE_NEEDS, with_surface_sampler
from lidar_ppl.models.stray_light import without_stray_photons
from lidar_ppl.models.summary import Summary
from lidar_ppl.models.surface.model import Surface
from lidar_ppl.priors import Gamma
from lidar_ppl.results.diagnostics import from_draws, with_paths
from lidar_ppl.results.pointwise import with_log_likelihood
from lidar_ppl.results.posterior import Posterior, depth_maps

_DRAWS_AT_ONCE = 16


def solve(model: Surface, scan: Scan, run: Run) -> Posterior:
    weights, method = network_for(model, scan)
    with progress_bar("Finding surfaces", 1, run.progress) as advance, threads(1) as pool:
        problem, variant = problem_of(model, scan, run.shared)
        by_mean = np.bool_(model.estimate == "mean")
        compiling = pool.submit(
            tuned_jit(solution.solve, 1).lower(problem, variant, weights, by_mean).compile
        )
        run.meanwhile()
        plain = Reshaped.plain(*compiling.result()(problem, weights, by_mean))
        recording = Recording(scan, problem.photons)
        reshaping = Reshaping(recording, problem, variant, weights is not None, by_mean=bool(by_mean))
        shaped = reshaping._replace(piled_up=run.piled_up).of(plain)
        found, spread, cut = cropped((shaped.solution, shaped.spread, shaped.cut), scan)
        depths, dwell = shaped.posterior, scan.exposure()
        advance(1)
    maps = {
        "presence": found.presence,
        "detected": (found.presence > 0.5) & (scan.photons > 0),
        "log_bayes_factor": found.log_bayes_factor,
        **depth_maps(Depth(*found.depth), scan, found.mean),
        "row_slope_bin": found.surface.down * scan.stride,
        "col_slope_bin": found.surface.across * scan.stride,
        "signal": found.light.signal.mean * dwell,
        "signal_sd": found.light.signal.deviation * dwell,
        "background": found.light.background.mean * dwell,
        **spread_maps(spread, scan),
    }
    lines = ("Solver", method), *shape_lines(spread, cut, maps["detected"], shaped.footprint, scan)
    if model.upsample:
        maps |= {"peak_bin": scan.to_input_bins(found.surface.depth), "peak_mass": found.peak[0]}
        maps["peak_sd_bin"] = found.peak[1] * scan.stride
    paths, learned = learned_paths(model, found), learned_options(model, found, scan)
    model = model.with_options(**learned)
    settings = model.settings() | learned | ({"network": False} if weights is None else {})
    posterior = with_paths(Posterior(maps, settings, diagnostics=lines), paths)
    if not model.draws:
        return posterior
    for_levels, for_draws = jax.random.split(run.key)
    # The draws take one shape for all pixels, which gives the priors' mean relative variance.
    signal, background = (
        Gamma(
            float(1 / np.average(1 / rate.prior.shape, weights=weight + 1e-9)),
            rate.prior.mean.clip(1e-9, 1e12),
        )
        for rate, weight in zip(found.light, (found.presence, dwell), strict=True)
    )
    start = Evidence(found.log_bayes_factor, maps["signal"], maps["background"], maps["background"])
    drawn = cropped(_drawn_depths(depths, uniform_levels(for_levels, scan, model.draws)), scan)
    own = without_stray_photons(scan, Summary().estimate(maps, scan)) if scan.stray else scan
    draws = draw_surfaces(for_draws, own, found.presence, drawn, start, (signal, background), run.progress)
    return with_log_likelihood(
        from_draws(posterior, draws), scan, background, found.log_bayes_factor, model.labels
    )


def _drawn_depths(depths: DepthPosterior, levels: Any) -> Float[np.ndarray, "row col draw"]:
    number = levels.shape[-1]
    levels = padded(levels, *depths.mass.shape, -(-number // _DRAWS_AT_ONCE) * _DRAWS_AT_ONCE)
    parts = np.split(levels, levels.shape[-1] // _DRAWS_AT_ONCE, -1)
    return np.concatenate([_quantiles(depths, part) for part in parts], -1)[..., :number]


@jax.jit
def _quantiles(depths: DepthPosterior, levels: Array) -> Array:
    return depths.quantiles(levels)


def _is_plain(model: Surface) -> bool:
    """The sampler has no smooth levels, no relief and no guide for the jumps."""
    return not any(x for name, x in model.settings().items() if model.options[name].left_out is not None)


SOLVER = TunedEngine(solve, ENGINE_NEEDS, limits=ENGINE_LIMITS)
ENGINES = SOLVER, GibbsEngine(with_surface_sampler, SURFACE_NEEDS, _is_plain), GeneralEngine()
