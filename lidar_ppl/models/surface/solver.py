"""From a `Surface` and a scan to its solver's arguments, and from that solver to the maps."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from lidar_ppl._compute.buckets import padded
from lidar_ppl._compute.devices import threads
from lidar_ppl._compute.photon_list import PhotonList
from lidar_ppl._compute.xla import tuned_jit
from lidar_ppl._util.progress import progress_bar
from lidar_ppl.inference.evidence.depth_cells import DepthCells
from lidar_ppl.inference.evidence.fisher_scoring import Instrument
from lidar_ppl.inference.evidence.marginal import Depth, Evidence
from lidar_ppl.inference.mcmc.independent_draws import draw_surfaces, uniform_levels
from lidar_ppl.inference.run import Run
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.samplers import SURFACE_NEEDS, with_surface_sampler
from lidar_ppl.models.solver import Solver, TunedSampler
from lidar_ppl.models.surface.brightness import Given
from lidar_ppl.models.surface.depth_posterior import DepthPosterior
from lidar_ppl.models.surface.model import Surface
from lidar_ppl.models.surface.potentials import beyond_reach, varies_by_place
from lidar_ppl.models.surface.problem import Settings, Variant
from lidar_ppl.models.surface.stages import Solution, solve_surface
from lidar_ppl.priors import Gamma, capabilities
from lidar_ppl.priors.capabilities import offers
from lidar_ppl.priors.window_depths import on_window
from lidar_ppl.results.diagnostics import from_draws, with_paths
from lidar_ppl.results.pointwise import with_log_likelihood
from lidar_ppl.results.posterior import Posterior, depth_maps

_FIRST_COUPLING = 0.6  # of the greatest
_USUAL_JUMPS = 0.03  # odds, below which those that a user gives make the looser priors rarer too
_FEW_PIXELS = 64  # in which they are then halved, since they are made from the other pixels
_NODES = 8  # of the evidence under a user's prior, which may be wide; one that is learned locally needs one
_DRAWS_AT_ONCE = 16


def solve(model: Surface, scan: Scan, run: Run) -> Posterior:
    def cropped(tree: Any) -> Any:
        return jax.tree.map(
            lambda x: x[: scan.rows, : scan.cols].copy() if x.ndim > 1 else x, jax.device_get(tree)
        )

    with progress_bar("Finding surfaces", 1, run.progress) as advance, threads(1) as pool:
        *given, variant = arguments(model, scan, run.shared)
        compiling = pool.submit(tuned_jit(solve_surface, 4).lower(*given, variant).compile)
        run.meanwhile()
        solution, depths = compiling.result()(*given)
        found, dwell = cropped(solution), scan.exposure()
        advance(1)
    maps = {
        "presence": found.presence,
        "detected": (found.presence > 0.5) & (scan.photons > 0),
        "log_bayes_factor": found.log_bayes_factor,
        **depth_maps(Depth(*found.depth), scan),
        "row_slope_bin": found.surface.down * scan.stride,
        "col_slope_bin": found.surface.across * scan.stride,
        "signal": found.light.own_signal * dwell,
        "signal_sd": found.light.signal_sd * dwell,
        "background": found.light.own_background * dwell,
    }
    names = model.option_names()
    paths = {
        names.get(path := f"{'labels' if name == 'coupling' else 'depths'}.{name}", path): x
        for name, x in found.path.items()
        if getattr(model.labels if name == "coupling" else model.depths, name) is None
    }
    learned = {name: float(x[-1]) for name, x in paths.items()}
    unset = {name: x for name, x in _whole_scene(found, scan).items() if model.settings()[name] is None}
    model = model.with_options(**learned, **unset)
    posterior = with_paths(Posterior(maps, model.settings() | learned), paths)
    if not model.draws:
        return posterior
    for_levels, for_draws = jax.random.split(run.key)
    signal, background = (
        Gamma(float(x.shape), x.mean.clip(1e-9, 1e12)) for x in (found.light.signal, found.light.background)
    )
    start = Evidence(found.log_bayes_factor, maps["signal"], maps["background"], maps["background"])
    drawn = cropped(_drawn_depths(depths, uniform_levels(for_levels, scan, model.draws)))
    draws = draw_surfaces(for_draws, scan, found.presence, drawn, start, (signal, background), run.progress)
    return with_log_likelihood(
        from_draws(posterior, draws), scan, background, found.log_bayes_factor, model.labels
    )


def arguments(model: Surface, scan: Scan, shared: frozenset[str] = frozenset()) -> tuple[Any, ...]:
    """Of `solve_surface`. Their shapes are buckets.

    An option that the user gave stands as it is. One that is `shared`, as learned from other pixels, may vary.
    """
    photons, instrument = PhotonList.of(scan), Instrument.of(scan)
    used = slice(int(scan.histograms.sizes().sum()))
    pooled = np.bincount(photons.time[used], photons.photons[used], scan.bins)
    cells = DepthCells.of(scan, instrument, pooled, photons.total.size)
    given = {name: x for name, x in model.settings().items() if x is not None and name not in shared}
    planar = offers(model.depths, capabilities.LAPLACE_STEPS) and "depth_smoothness" not in given
    settings = _settings(model, scan, given, planar, photons)
    foggy = scan.background_shape is not None and "background_photons" not in given
    size = scan.shape[:2] if varies_by_place(model.depths) else None
    return photons, instrument, cells, settings, Variant(model.labels.neighbours, planar, foggy, size)


def _settings(
    model: Surface, scan: Scan, given: dict[str, Any], planar: bool, photons: PhotonList
) -> Settings:
    def gamma(name: str) -> Given:
        prior, mean = getattr(model, name), given.get(f"{name}_photons")
        shape = prior.shape if mean is not None or prior.shape != getattr(Surface, name).shape else -1
        means = np.broadcast_to(-1 if mean is None else prior.known_mean, scan.shape[:2])
        means = np.pad(means, [(0, x) for x in np.subtract(photons.total.shape, means.shape)], "edge")
        return Given(*map(np.float32, (shape, means, given.get(f"{name}_spread", -(mean is None)))))  # type: ignore[arg-type]

    field, ours = on_window(model.depths, scan)[0], offers(model.depths, capabilities.LAPLACE_STEPS)
    free = {name: getattr(field, name) is None for name in field.ranges}
    free = free if ours else {name: x for name, x in free.items() if x and name != "edge_weight"}
    looseness = 1.0 * ours
    if "jump_odds" in given:
        pixels = scan.rows * scan.cols
        looseness *= min(given["jump_odds"] / _USUAL_JUMPS, 1) * pixels / (pixels + _FEW_PIXELS)
    signal, background, coupling = gamma("signal"), gamma("background"), model.labels.coupling
    return Settings(
        np.float32(_FIRST_COUPLING * model.labels.ranges["coupling"].high if coupling is None else coupling),
        jax.tree.map(np.float32, field.at_start_values()),
        jax.tree.map(np.bool_, {"coupling": coupling is None, **free}),
        signal,
        background,
        np.float32(looseness),
        np.float32(given.get("slope_spread", np.inf if planar else 0)),
        np.float32(model.message_power or 1),
        np.bool_(model.estimate == "mean"),
        np.int32(_NODES if max(signal.shape, background.shape) > 0 else 1),
    )


def _whole_scene(found: Solution, scan: Scan) -> dict[str, float]:
    """The options that sum up what was learned pixel by pixel."""
    there, means = found.presence + 1e-9, found.light.overall.clip(1e-9, 1e12)
    signal, background = (
        np.log(prior.mean + 1e-30) for prior in (found.light.signal, found.light.background)
    )
    slopes = np.hypot(*found.surface[1:]) / scan.require_response().equivalent_width
    spreads = {
        "signal_spread": np.average((signal - np.average(signal, weights=there)) ** 2, weights=there),
        "background_spread": background.var(),
        "slope_spread": np.average(slopes**2, weights=there) / 2,
    }
    return {
        "signal_photons": float(means[0]),
        "background_photons": float(means[1]),
        "message_power": 1.0,
        **{name: min(float(np.sqrt(x)), 100) for name, x in spreads.items()},
    }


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


SOLVER = Solver(
    solve,
    {
        "labels": (capabilities.LOG_ODDS,),
        "depths": (capabilities.PAIR_POTENTIAL,),
        "signal": (capabilities.GAMMA,),
        "background": (capabilities.GAMMA,),
    },
    limits={"depths": beyond_reach},
    sampler=TunedSampler(with_surface_sampler, SURFACE_NEEDS, _is_plain),
)
