"""The choice of a model when none is named: `terrain` for a profile, and else `surface` or `layers`."""

import dataclasses
import json
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from lidar_ppl._util.errors import InputError
from lidar_ppl._util.findings import SECOND_SURFACE, name_and_text
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.engines.protocol import Fitted
from lidar_ppl.models.goodness import tested
from lidar_ppl.models.layers.model import Layers
from lidar_ppl.models.layers.usual_maps import with_usual_maps
from lidar_ppl.models.request import FitRequest
from lidar_ppl.models.shared_surfaces import SharedSurfaces
from lidar_ppl.models.surface.model import Surface
from lidar_ppl.models.surface.upsampling import upsampled
from lidar_ppl.models.terrain.model import Terrain
from lidar_ppl.results.posterior import Posterior

CHOICE = "choice of model"  # This entry of a run's identity is true if the model was left to the fit.
_LABEL = "Model"  # The line of the result's diagnostics that says which model was taken, and why.
_FEWEST = 0.001  # Up to this share of the pixels with several returns, `layers` has found nothing more.
_IN_VAIN = "layers was tried too, and"


class Choice(NamedTuple):
    """The name of the model that was taken, and the reason in words."""

    model: str
    reason: str

    @classmethod
    def stored_in(cls, result: xr.DataTree) -> Self | None:
        """Return None if the result's model was named."""
        line = json.loads(result.attrs["diagnostics"]).get(_LABEL)
        return line and cls(result.attrs["model"], line.partition(", since ")[2])

    @property
    def layers_tried(self) -> bool:
        return self.reason.startswith(_IN_VAIN)

    def stated(self, posterior: Posterior) -> Posterior:
        line = _LABEL, f"{self.model}, since {self.reason}"
        return posterior._replace(diagnostics=(line, *posterior.diagnostics))


@dataclasses.dataclass(frozen=True, eq=False)
class AutoRequest(FitRequest):
    """A request that names no model. Its `model` is the one that is fitted first.

    Attributes:
        choice: It is None until it is made. The tiles and frames of a recording take that of its sample.
    """

    choice: Choice | None = None

    @classmethod
    def with_given(cls, options: Mapping[str, Any]) -> Self:
        """An option that only one of the models can honour chooses that model, so that it takes effect."""
        own = {name: value for name, value in options.items() if name != "engine"}
        if of_terrain := [x for x in own if x in Terrain.options and x not in Surface.options]:
            request = cls.of(Terrain(), options.get("engine", "auto")).with_options(**own)
            return request.replace(
                choice=Choice(Terrain.name, f"{of_terrain[0]} is an option of terrain alone")
            )
        of_layers = [name for name in own if name in Layers.options and name not in Surface.options]
        request = cls.of(Layers() if of_layers else Surface(), options.get("engine", "auto"))
        request = request.with_options(**own)
        if of_layers:
            return request.replace(choice=Choice(Layers.name, f"{of_layers[0]} is an option of layers alone"))
        # The draws of layers are other variables, and come with no log-likelihood.
        held = [x for x in request.model.changed_options() if x not in Layers.options or x == "draws"]
        if held := held if request.on_own_solver else ["engine"]:
            return request.replace(
                choice=Choice(Surface.name, f"{held[0]} was given, which keeps the default to it")
            )
        return request

    def for_scan(self, scan: Scan) -> Self:
        """Return the request for `terrain` if the scan is a profile, unless an option has chosen another model."""
        given = {name: self.model.settings()[name] for name in self.model.changed_options()}
        if not (scan.profile and self.on_own_solver and given.keys() <= Terrain.options.keys()):
            return self
        if self.choice and self.choice.model != Terrain.name and not given:  # An interrupted run has chosen.
            return self
        choice = Choice(
            Terrain.name, "these are photons along a track (--model layers finds thin surfaces alone)"
        )
        return self.of(Terrain()).with_options(**given).replace(choice=choice)

    @property
    def is_open(self) -> bool:
        return self.choice is None

    def as_begun(self, identity: Mapping[str, Any]) -> Self:
        """A run that began before the default made a choice goes on with `surface`."""
        of_surface = identity.get("model") == Surface.name and not identity.get("engine")
        if not (self.is_open and of_surface and CHOICE not in identity):
            return super().as_begun(identity)
        return self.replace(choice=Choice(Surface.name, "the interrupted run began with it")).as_begun(
            identity
        )

    def fit(self, solved: Callable[[FitRequest], Fitted], scan: Scan) -> tuple[FitRequest, Fitted]:
        """Return the request that was chosen and its tested fit. `solved` fits a request to the scan."""
        first, choice = solved(self), self.choice
        if choice and choice.model == self.name:
            posterior = finished(first.posterior, self, scan, choice.layers_tried)
            return self, first._replace(posterior=choice.stated(posterior))
        if not choice:
            posterior = finished(first.posterior, self, scan)
            if not (evidence := dict(map(name_and_text, posterior.warnings)).get(SECOND_SURFACE, "")):
                choice = Choice(Surface.name, "the tests of fit show no further surfaces")
                return self, first._replace(posterior=choice.stated(posterior))

        layers = self._as_layers()
        try:
            layers.check(scan)
            posterior, example = solved(layers)
        except InputError as refusal:
            if choice:
                raise
            cause = f"refused the fit ({str(refusal).partition('; ')[0]})"
            return self._staying(first, f"{_IN_VAIN} {cause}", scan)
        if not choice:
            if np.mean(posterior.maps["n_returns"] > 1) <= _FEWEST:
                return self._staying(first, f"{_IN_VAIN} found no further surfaces", scan)
            seen = evidence.partition("; ")[0].partition(", so ")[0].replace("the fit", "surface")
            choice = Choice(Layers.name, f"{seen} (--model surface keeps to one)")
        posterior = posterior._replace(maps=with_usual_maps(posterior.maps, first.posterior.maps, scan))
        return layers, Fitted(choice.stated(finished(posterior, layers, scan)), example)

    def _as_layers(self) -> FitRequest:
        common = (field.name for field in dataclasses.fields(SharedSurfaces))
        return FitRequest.of(Layers(**{name: getattr(self.model, name) for name in common}))

    def _staying(self, first: Fitted, reason: str, scan: Scan) -> tuple[FitRequest, Fitted]:
        return self.replace(choice=Choice(Surface.name, reason)).fit(lambda _: first, scan)


def finished(posterior: Posterior, request: FitRequest, scan: Scan, layers_tried: bool = False) -> Posterior:
    """Test the fit of one of our models, and upsample it if that was asked for."""
    if isinstance(request.model, Surface) and request.model.upsample:
        return upsampled(posterior, scan)
    family = request.family
    if not family or family.summary.tests_itself:
        return posterior
    return tested(posterior, family.summary, scan, layers_tried=layers_tried)
