"""The usual result, from a user's own log-prior or posterior on the cells of depth."""

import json
import warnings
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import expit, logit, logsumexp, softmax

from lidar_ppl._util import checks
from lidar_ppl._util.errors import FitWarning, InputError
from lidar_ppl.cells.evidence import AXES, CellProblem
from lidar_ppl.inference.evidence.by_cell import ByCell, summaries
from lidar_ppl.inference.evidence.marginal import Map
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.fast_detection.model import FastDetection
from lidar_ppl.models.goodness import tested
from lidar_ppl.models.guidance import coloured
from lidar_ppl.models.summary import Summary
from lidar_ppl.results.arviz_adapter import to_arviz
from lidar_ppl.results.posterior import Posterior, depth_maps
from lidar_ppl.results.tree import build
from lidar_ppl.results.unmeasured import without_guesses

_ROUNDING = 0.01  # by which a pixel's probabilities may exceed one, as they do in half precision
_PROBABILITY = checks.number(0, 1, maps=True)


def from_cells(
    scan: Scan,
    *,
    log_prior: Any = None,
    posterior: Any = None,
    presence_probability: Any = None,
    signal_photons: Any = None,
    background_photons: Any = None,
    progress: bool = True,
) -> Any:
    """Return the usual result for a log-prior or a posterior of your own on the cells of `evidence`.

    Either is an array that broadcasts to (row, col, depth_bin), or a `DataArray` with some of those axes in any order.
    The result has maps and no draws. Its intervals are as honest as the array that you give.

    Args:
        scan: The one that `evidence` was given.
        log_prior: The log-density of the depth given a surface, up to a constant for each pixel. −∞ excludes a cell.
            It is added to the evidence, so it should not rest on the pixel's own photons.
        posterior: In place of that, the probability of a surface in each cell. What a pixel's sum lacks to one is its
            probability of no surface.
        presence_probability: With `log_prior`, the prior probability of a surface, as a number or a map. None is 0.5.
        signal_photons: As it was given to `evidence`.
        background_photons: As it was given to `evidence`.
        progress: Show a bar on stderr during long work.
    """
    if (log_prior is None) == (posterior is None):
        raise InputError("from_cells takes either log_prior or posterior; give exactly one of the two")
    if posterior is not None and presence_probability is not None:
        raise InputError("a posterior's sum is the probability of a surface; drop presence_probability")
    problem = CellProblem.of(scan, signal_photons, background_photons)
    evidence, options = problem.evidence(progress), problem.given.settings()
    if posterior is None:
        chance = _PROBABILITY(
            "presence_probability", 0.5 if presence_probability is None else presence_probability
        )
        if np.shape(chance) not in ((), evidence.shape[:2]):
            raise InputError(
                f"presence_probability has shape {np.shape(chance)} but the scan has {scan.rows} x {scan.cols} "
                "pixels; give one number, or one for each pixel"
            )
        log_bayes_factor, mass = _under_prior(_on_cells("log_prior", log_prior, evidence), evidence)
        own = {"presence": expit(log_bayes_factor + logit(chance)), "log_bayes_factor": log_bayes_factor}
        options["presence_probability"] = chance
    else:
        presence, mass = _given_a_surface(_on_cells("posterior", posterior, evidence), evidence)
        own = {"presence": presence}
    tree = _result(problem, mass, own, options, progress)
    for warning in json.loads(tree.attrs["warnings"]):
        warnings.warn(warning, FitWarning, stacklevel=2)
    return to_arviz(tree)


def _on_cells(name: str, given: Any, evidence: xr.DataArray) -> np.ndarray:
    """Return the values with the evidence's three axes, of which any may have the length one."""
    remedy = "give values on the cells of lp.evidence for this scan"
    if isinstance(given, xr.DataArray):
        if others := set(given.dims) - set(AXES):
            raise InputError(
                f"{name} has the axis {others.pop()!r}, which is none of {', '.join(AXES)}; {remedy}"
            )
        for axis in set(given.dims) & set(given.coords):
            if given[axis].shape != evidence[axis].shape or not np.allclose(
                given[axis], evidence[axis], 1e-7, 1e-3
            ):
                raise InputError(f"{name} has another {axis} axis than this scan's evidence; {remedy}")
        given = given.expand_dims([x for x in AXES if x not in given.dims]).transpose(*AXES)
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} is no array of numbers; {remedy}") from None
    shape = (1,) * (3 - values.ndim) + values.shape
    # An image would broadcast against the columns and the cells, if their numbers happened to agree.
    if values.ndim not in (0, 1, 3) or any(
        x not in (1, y) for x, y in zip(shape, evidence.shape, strict=True)
    ):
        raise InputError(f"{name} has shape {values.shape} but the evidence has {evidence.shape}; {remedy}")
    if not (values < np.inf).all():
        raise InputError(f"{name} holds NaN or +∞; give numbers in every cell")
    return values.reshape(shape)


def _under_prior(log_prior: np.ndarray, evidence: xr.DataArray) -> tuple[Map, ByCell]:
    """Return the log Bayes factor of a surface, and each cell's probability given one."""
    highest = log_prior.max(-1, keepdims=True)
    if np.isinf(highest).any():
        raise InputError(
            "log_prior is −∞ in all cells of a pixel; allow it some depth, and give it a presence_probability of 0"
        )
    log_mass = np.float32((log_prior - highest).clip(-1e30) + np.log(evidence["width_bin"].values))
    joint = evidence.values + (log_mass - logsumexp(log_mass, -1, keepdims=True))
    return logsumexp(joint, -1), softmax(joint, -1)


def _given_a_surface(posterior: np.ndarray, evidence: xr.DataArray) -> tuple[Map, ByCell]:
    """Return the probability of a surface, and each cell's given one. With none, a pixel keeps its photons' depth."""
    posterior = np.broadcast_to(posterior, evidence.shape)
    total = posterior.sum(-1, keepdims=True)
    if posterior.min() < 0 or total.max() > 1 + _ROUNDING:
        fault = (
            f"holds {posterior.min():g}" if posterior.min() < 0 else f"sums to {total.max():.3g} in a pixel"
        )
        raise InputError(
            f"posterior {fault}; give probabilities, and not their logarithms, whose sum over depth_bin is at most one"
        )
    mass = np.where(total > 0, posterior / total.clip(1e-300), softmax(evidence.values, -1))
    return total[..., 0].clip(0, 1), mass.astype(np.float32)


def _result(
    problem: CellProblem, mass: ByCell, own: dict[str, Map], options: dict[str, Any], progress: bool
) -> xr.DataTree:
    scan, model, summary = problem.scan.replace(profile=None), problem.model, Summary()
    found, depth = summaries(scan, model.signal, model.background, mass, progress)
    presence = own["presence"]
    maps = {
        **own,
        "detected": (presence > 0.5) & (scan.photons > 0),
        **depth_maps(depth, scan),
        "signal": found.signal,
        "background": presence * found.background + (1 - presence) * found.background_alone,
    }
    posterior = Posterior(without_guesses(maps, scan, tied=True), options | model.settings())
    example = summary.example(posterior, scan)
    posterior = coloured(tested(posterior, summary, scan), scan)
    return build(posterior, example, problem.scan, model.name, options, 0, FastDetection.name)
