"""From a `Layers` and a scan to the maps."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Int
from scipy import special

from lidar_ppl._util.errors import InputError
from lidar_ppl._util.progress import progress_bar
from lidar_ppl.inference.evidence.marginal import Depth
from lidar_ppl.inference.lattice.engine.refinement import Own
from lidar_ppl.inference.lattice.engine.solution import Solution
from lidar_ppl.inference.run import Run
from lidar_ppl.inference.shapes.reshaping import Reshaping
from lidar_ppl.inference.shapes.returns import Recording
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.engines.general import GeneralEngine
from lidar_ppl.models.engines.tuned import TunedEngine
from lidar_ppl.models.lattice_fit import (
    ENGINE_LIMITS,
    ENGINE_NEEDS,
    cropped,
    learned_options,
    network_for,
    problem_of,
    residual_maps,
    with_draws,
)
from lidar_ppl.models.layers.line_cells import LineCells
from lidar_ppl.models.layers.model import Layers
from lidar_ppl.models.layers.peeling import Peeling
from lidar_ppl.models.layers.sheets import by_size
from lidar_ppl.models.layers.stray_light import is_stray
from lidar_ppl.models.return_shapes import shape_lines, spread_maps
from lidar_ppl.results.posterior import Posterior, depth_maps
from lidar_ppl.results.sheets import number_probability

_CROWDED = 0.02  # of the pixels, that may have all slots filled without a warning
_OF_BRIGHTNESS = {"signal_photons", "background_photons", "signal_spread", "background_spread"}


def solve(model: Layers, scan: Scan, run: Run) -> Posterior:
    # Each slot learns its own brightness. What other pixels share of it is a mean over all the slots.
    own = model.with_options(**dict.fromkeys(run.shared & _OF_BRIGHTNESS))
    (problem, variant), (weights, method) = problem_of(own, scan, run.shared), network_for(model, scan)
    if min(scan.rows, scan.cols) == 1:
        _check_line(model, run)
        problem = problem._replace(cells=LineCells.of(scan, model.tails))  # type: ignore[arg-type]
        method = "the forward-backward algorithm on the stated model, since the scan is one line of pixels"
    recording, by_planes = Recording(scan, problem.photons), weights is not None
    reshaping = Reshaping(recording, jax.device_put(problem), variant, by_planes, piled_up=run.piled_up)
    peeling = Peeling(reshaping, jax.device_put(weights), model.max_returns, model.tails)
    with progress_bar("Finding layers", model.max_returns, run.progress) as advance:
        peeling.run(advance)
    slots = jax.tree.map(
        lambda x: np.moveaxis(np.asarray(x)[:, : scan.rows, : scan.cols], 0, 2), peeling.slots
    )
    sheets = np.moveaxis(peeling.sheets()[:, : scan.rows, : scan.cols], 0, 2)
    stray, lines = is_stray(slots.depth, slots.signal, sheets, model.stray_light), [("Solver", method)]
    if stray.any():
        slots = slots._replace(probability=slots.probability * ~stray)
        sheets = by_size(sheets, (sheets >= 0) & ~stray)
        lines.append(
            (
                "Stray",
                f"{stray.sum():,} faint returns behind another were taken for light that it "
                "scattered sideways, and left out (--set stray_light=0 keeps them)",
            )
        )
    footprint = next(filter(None, peeling.footprints.values()), None)
    lines += shape_lines(slots.spread, slots.cut > 0, slots.probability > 0.5, footprint, scan)
    background = peeling.background[: scan.rows, : scan.cols]
    maps = _maps(slots, sheets, scan) | {"background": background * scan.exposure()}

    solutions = [cropped(peeling.solutions[slot], scan) for slot in range(max(peeling.used, 1))]
    settings, warnings = model.settings() | _learned(model, solutions, scan), []
    settings |= {"network": False} if weights is None else {}
    if (crowded := np.mean(maps["n_returns"] == model.max_returns)) > _CROWDED and model.max_returns > 1:
        warnings.append(
            f"max_returns = {model.max_returns} was reached in {crowded:.0%} of the pixels, so surfaces may be "
            "missing; raise max_returns"
        )
    return with_draws(Posterior(maps, settings, tuple(warnings), tuple(lines)), scan, run.key, model.draws)


def _check_line(model: Layers, run: Run) -> None:
    """Refuse the options that the solver of one row or column of pixels does not read."""
    for name in ("edge_weight", "slope_spread"):
        if model.settings().get(name) and name not in run.shared:
            raise InputError(
                f'the solver of one line of pixels has no use for {name}; drop it, or fit with engine="general"'
            )


def _maps(slots: Any, sheets: Int[np.ndarray, "row col slot"], scan: Scan) -> dict[str, np.ndarray]:
    """Those of each return, from near to far, and the usual ones for the strongest, from `Slots` on the last axis."""
    chance, dwell = np.asarray(slots.probability), scan.exposure()[..., None]
    found = (chance > 0.5) & (scan.photons > 0)
    depth = depth_maps(Depth(slots.depth, slots.deviation, slots.low, slots.high, slots.confidence), scan)
    depth |= residual_maps(slots.depth, Own(slots.own_depth, slots.own_step, slots.own_precision), scan)
    shape = (slots.signal / (slots.signal_sd + 1e-30)) ** 2 + 1e-6
    low, high = (dwell * slots.signal * special.gammaincinv(shape, x) / shape for x in (0.05, 0.95))
    each: dict[str, Any] = {name.replace("depth", "return"): x for name, x in depth.items()} | {
        "return_probability": chance,
        "return_signal": slots.signal * dwell,
        "return_signal_low": low,
        "return_signal_high": high,
        "return_row_slope_bin": slots.down * scan.stride,
        "return_col_slope_bin": slots.across * scan.stride,
        **spread_maps(slots.spread, scan, "return_"),
    }
    order = np.where(found, slots.depth, np.inf).argsort(-1, kind="stable")
    strongest = np.where(found, 1 + slots.signal, slots.presence).argmax(-1)[..., None]
    numbers = number_probability(chance)
    return {
        "presence": np.maximum(1 - numbers[..., 0], slots.presence.max(-1)),
        "detected": np.asarray(found.any(-1)),
        **{name: np.take_along_axis(x, strongest, -1)[..., 0] for name, x in depth.items()},
        "signal": np.take_along_axis(each["return_signal"], strongest, -1)[..., 0],
        "n_returns": found.sum(-1),
        "n_returns_probability": numbers,
        **{name: np.take_along_axis(np.where(found, x, np.nan), order, -1) for name, x in each.items()},
        "return_sheet": np.take_along_axis(np.where(found, sheets, -1), order, -1).astype(np.int32),
    }


def _learned(model: Layers, solutions: list[Solution], scan: Scan) -> dict[str, float]:
    """Each slot learns its own hyperparameters. These are their means over the returns."""
    each = [learned_options(model, found, scan) for found in solutions]
    weights = [float(found.presence.sum()) + 1e-9 for found in solutions]
    return {name: float(np.average([own[name] for own in each], weights=weights)) for name in each[0]}


ENGINES = TunedEngine(solve, ENGINE_NEEDS, ENGINE_LIMITS), GeneralEngine()
