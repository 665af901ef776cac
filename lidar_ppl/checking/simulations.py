"""Draws scenes from a model's prior, and sets each one's true values beside the draws of a fit to its photons."""

from functools import partial
from typing import Any, Protocol

import jax
import numpy as np
import xarray as xr
from jaxtyping import PRNGKeyArray

from lidar_ppl._util.errors import InputError
from lidar_ppl.checking.count_laws import statement_of
from lidar_ppl.checking.predictive import program_draws
from lidar_ppl.checking.scores import held_out_scores, program_scores, scene_scores
from lidar_ppl.inference.mcmc.general.layout import image_of
from lidar_ppl.inference.mcmc.independent_draws import on_input_axis
from lidar_ppl.inference.program.earlier_counts import CountsDrawer
from lidar_ppl.inference.program.forward import at_params, draw_prior
from lidar_ppl.inference.program.trace import Site, counts_site
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.base import Params
from lidar_ppl.models.multi_return.summary import layer_fields
from lidar_ppl.models.request import FitRequest
from lidar_ppl.models.site_summary import stored_name
from lidar_ppl.models.summary import arrays

# By name, arrays whose first entry is the true value, and whose others are the draws of one chain after another.
Stacks = dict[str, np.ndarray]

LOG_LIKELIHOOD = "log_likelihood"


class Simulation(Protocol):
    """A model with every hyperparameter fixed, so that its fits have the prior from which its scenes are drawn."""

    request: FitRequest

    def draw(self, key: PRNGKeyArray) -> tuple[Params, Scan]:
        """Return a scene from the prior, and its photons."""

    def stacks(self, key: PRNGKeyArray, params: Params, scan: Scan, tree: xr.DataTree) -> Stacks:
        """Return the unknowns and each pixel's log-likelihood, for the scene and for the draws of its fit."""


def simulation_of(request: FitRequest, like: Scan) -> Simulation:
    return _OfOurModel(request, like) if request.family else _OfProgram(request, like)


class _OfOurModel:
    def __init__(self, request: FitRequest, like: Scan) -> None:
        assert request.family
        self._summary, self._like = request.family.summary, like
        if request.model.needs_profile or not self._summary.probabilistic:
            raise InputError(
                f"{request.name} gives no draws of an image's unknowns to rank; check another model"
            )
        self.request = request.with_options(**request.model.left_out_options())

    def draw(self, key: PRNGKeyArray) -> tuple[Params, Scan]:
        return self.request.model.simulate(key, self._like)

    def stacks(self, key: PRNGKeyArray, params: Params, scan: Scan, tree: xr.DataTree) -> Stacks:
        model, summary = self.request.model, self._summary
        # The truth is recorded as a draw is. That sorts returns by depth, and puts NaN for those that are absent.
        recorded = jax.device_get(summary.record(model, params, scan).fields)
        found = _stacked((layer_fields if summary.layered else on_input_axis)(recorded, scan), tree)
        if summary.draws_whole_scenes:
            drawn = held_out_scores(key, tree, None, scan, scan, _count_draws(tree))
            found[LOG_LIKELIHOOD] = np.concatenate([scene_scores([model.scene(params, scan)], scan), drawn])
        return found


class _OfProgram:
    """Hyperparameters that a fit would learn are fixed where their searches would start."""

    def __init__(self, request: FitRequest, like: Scan) -> None:
        self._statement = statement = statement_of(request, like)
        self._given = statement.fixed | statement.starts()
        self.request = request.with_options(
            **{x: np.asarray(y).tolist() for x, y in statement.starts().items()}
        )
        self._program = partial(statement.program, self._given)
        self._drawer = CountsDrawer(
            lambda params, scan: counts_site(self._sites(params, scan)), statement.scan
        )

    def draw(self, key: PRNGKeyArray) -> tuple[Params, Scan]:
        (for_prior, for_photons), like = jax.random.split(key), self._statement.scan
        if self._given:
            params = draw_prior(self._program, for_prior, like, self._given)
        else:
            params = self.request.model.draw_prior(for_prior, like)
        return params, self._drawer.draw(for_photons, params)

    def stacks(self, key: PRNGKeyArray, params: Params, scan: Scan, tree: xr.DataTree) -> Stacks:
        sites, layouts = self._sites(params, scan), self._statement.layouts
        truths = {
            stored_name(name): layouts[name].pixels_first(np.asarray(image_of(site)))  # type: ignore[arg-type]
            for name, site in sites.items()
            if site.kind in ("latent", "deterministic")
        }
        statement, draws = program_draws(tree, self.request, scan.replace(detector=None), _count_draws(tree))
        truth = {name: np.asarray(sites[name].value, x.dtype) for name, x in draws[0].items()}
        scores = program_scores(statement, [truth, *draws], scan)
        return _sorted_by_depth(_stacked(truths, tree)) | {LOG_LIKELIHOOD: scores}

    def _sites(self, params: Params, scan: Scan) -> dict[str, Site]:
        return at_params(self._program, scan, params, False, self._given)


def joint_draws(tree: xr.DataTree) -> xr.Dataset:
    """Return the draws of the images and, at the same draws, those of the unknowns that the pixels share."""
    shared = tree["posterior"].to_dataset()
    if "posterior_fields" not in tree:
        return shared
    fields = tree["posterior_fields"].to_dataset()
    return shared.sel(draw=fields["draw"].values).assign(fields)


def _count_draws(tree: xr.DataTree) -> int:
    sizes = joint_draws(tree).sizes
    return sizes["chain"] * sizes["draw"]


def _stacked(truths: dict[str, Any], tree: xr.DataTree) -> Stacks:
    return {
        name: np.concatenate([np.asarray(truths[name], float)[None], draws.reshape(-1, *draws.shape[2:])])
        for name, draws in arrays(joint_draws(tree)).items()
        if name in truths
    }


def _sorted_by_depth(stacks: Stacks) -> Stacks:
    """Put the returns of each pixel in order of depth, since a chain may keep any order of exchangeable ones."""
    if (depth := stacks.get("depth_bin")) is None or depth.ndim != 4:
        return stacks
    order = depth.argsort(-1)
    return {
        name: np.take_along_axis(x, order, -1) if x.shape == depth.shape else x for name, x in stacks.items()
    }
