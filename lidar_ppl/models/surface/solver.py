"""From a `Surface` and a scan to the maps."""

import numpy as np

from lidar_ppl._compute.devices import threads
from lidar_ppl._compute.xla import tuned_jit
from lidar_ppl._util.progress import progress_bar
from lidar_ppl.inference.evidence.marginal import Depth
from lidar_ppl.inference.lattice.engine import solution
from lidar_ppl.inference.run import Run
from lidar_ppl.inference.shapes.recounting import with_dim_returns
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
    residual_maps,
    with_draws,
)
from lidar_ppl.models.return_shapes import shape_lines, spread_maps
from lidar_ppl.models.samplers import SURFACE_NEEDS, with_surface_sampler
from lidar_ppl.models.surface.model import Surface
from lidar_ppl.priors import Gamma
from lidar_ppl.results.diagnostics import with_paths
from lidar_ppl.results.pointwise import with_log_likelihood
from lidar_ppl.results.posterior import Posterior, depth_maps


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
        if weights is not None:
            plain = plain._replace(solution=with_dim_returns(recording, plain.solution))
        shaped = reshaping._replace(piled_up=run.piled_up).of(plain)
        found, spread, cut = cropped((shaped.solution, shaped.spread, shaped.cut), scan)
        dwell = scan.exposure()
        advance(1)
    maps = {
        "presence": found.presence,
        "detected": (found.presence > 0.5) & (scan.photons > 0),
        "log_bayes_factor": found.log_bayes_factor,
        **depth_maps(Depth(*found.depth), scan, found.mean),
        **residual_maps(found.depth[0], found.own, scan),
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
    posterior = with_draws(posterior, scan, run.key, model.draws, found.light.background.deviation * dwell)
    if not model.draws:
        return posterior
    # The log-likelihood takes one shape for all pixels, which gives the priors' mean relative variance.
    prior = found.light.background.prior
    background = Gamma(
        float(1 / np.average(1 / prior.shape, weights=dwell + 1e-9)), prior.mean.clip(1e-9, 1e12)
    )
    return with_log_likelihood(posterior, scan, background, found.log_bayes_factor, model.labels)


def _is_plain(model: Surface) -> bool:
    """The sampler has no smooth levels, no relief and no guide for the jumps."""
    return not any(x for name, x in model.settings().items() if model.options[name].left_out is not None)


SOLVER = TunedEngine(solve, ENGINE_NEEDS, limits=ENGINE_LIMITS)
ENGINES = SOLVER, GibbsEngine(with_surface_sampler, SURFACE_NEEDS, _is_plain), GeneralEngine()
