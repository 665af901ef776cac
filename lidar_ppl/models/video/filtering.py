"""The filter as the host drives it: from a model and frames to its compiled steps, and from those to maps."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from lidar_ppl._compute.buckets import image_side
from lidar_ppl._compute.photon_list import PhotonList
from lidar_ppl._compute.xla import tuned_jit
from lidar_ppl._util.errors import InputError
from lidar_ppl.inference.evidence.depth_cells import DepthCells
from lidar_ppl.inference.evidence.fisher_scoring import Instrument
from lidar_ppl.inference.evidence.marginal import Depth
from lidar_ppl.inference.evidence.plug_in import Volume
from lidar_ppl.inference.lattice.engine.refinement import Own, own_depth
from lidar_ppl.likelihood.low_rank import LowRank
from lidar_ppl.likelihood.photons import Image
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.base import Model
from lidar_ppl.models.guidance import SHIFTS, account, coloured
from lidar_ppl.models.lattice_fit import cropped, residual_maps
from lidar_ppl.models.video import ties
from lidar_ppl.models.video.belief import Belief
from lidar_ppl.models.video.light import Light
from lidar_ppl.models.video.model import Video
from lidar_ppl.models.video.motion import Motion
from lidar_ppl.models.video.steps import Found, Setup, State, filter_step, smoother_step
from lidar_ppl.priors import DepthField, Gamma, Ising
from lidar_ppl.results.posterior import Posterior, depth_maps

LEARNED = "signal_photons", "background_photons", *ties.NAMES
_TAKEN = *LEARNED, *SHIFTS, "neighbours", "estimate", "causal", "sideways_speed", "radial_speed"
_PRIORS = {"labels": Ising, "depths": DepthField, "signal": Gamma, "background": Gamma}
_REHEARSALS = 3  # passes over the first frame with photons, which learn its mean signal alone


class Filtered(NamedTuple):
    """What the smoother needs of a frame that the filter has passed."""

    photons: PhotonList
    elapsed: float
    found: Found
    prior: Volume
    light: Light
    age: Image


class Filter(NamedTuple):
    model: Video
    setup: Setup
    state: State

    @classmethod
    def of(cls, model: Model, like: Scan) -> Self:
        model = check_for_frames(model)
        model.check(like)
        instrument, settings = Instrument.of(like), model.settings()
        cells, size = DepthCells.even(like, instrument), (image_side(like.rows), image_side(like.cols))
        numbers: Any = (
            (model.signal.shape, model.background.shape),
            model.sideways_speed,
            model.radial_speed * instrument.unit,
            np.arange(8) < model.labels.neighbours,
        )
        setup = Setup(instrument, cells, *map(np.float32, numbers), np.bool_(model.estimate == "mean"))  # type: ignore[call-arg, arg-type]
        given: Any = np.array(
            [-1 if settings[name] is None else settings[name] for name in LEARNED], np.float32
        )
        scene = Belief.unknown(ties.anywhere(cells), size)
        state = State(
            scene, Light.unknown(size, given[:2]), Motion.unknown(size), ties.Agreement.unknown(given[2:])
        )
        return cls(model, *jax.device_put((setup, state)))

    def after(self, photons: PhotonList, elapsed: float, rehearse: bool = False) -> tuple[Self, Filtered]:
        state, step = self.state, tuned_jit(filter_step)
        for _ in range(_REHEARSALS * rehearse):
            light = step(state, photons, np.float32(elapsed), self.setup)[0].light
            state = state._replace(light=state.light._replace(signal=light.signal))
        state, found, prior = step(state, photons, np.float32(elapsed), self.setup)
        return self._replace(state=state), Filtered(
            photons, elapsed, found, prior, state.light, state.belief.age
        )

    def smoothed(self, frames: Sequence[Filtered], number: int) -> list[Found]:
        """The first `number` of these frames, which are the filter's latest, in the light of them all."""
        size, found = self.state.belief.age.shape, []
        scene = Belief.unknown(ties.anywhere(self.setup.cells), size)
        backward, elapsed = (
            self._replace(state=self.state._replace(belief=scene, motion=Motion.unknown(size))),
            1.0,
        )
        for place, frame in reversed(list(enumerate(frames))):
            backward, later = backward.after(frame.photons, elapsed)
            elapsed, priors = frame.elapsed, (frame.prior, later.prior)
            if place < number:
                found.append(
                    tuned_jit(smoother_step)(
                        frame.found, priors, (frame.age, later.age), later.light, frame.photons, self.setup
                    )
                )
        return found[::-1]

    def residuals(self, found: Found, photons: PhotonList, frame: Scan) -> dict[str, np.ndarray]:
        """Return the maps of what the frame's own photons say of each depth, on which its joint draws are centred."""
        depth, own = cropped(
            (found.depth[0], tuned_jit(_own_depth)(found, photons, self.setup.instrument)), frame
        )
        return residual_maps(depth, own, frame)

    def posterior(self, found: Found, frame: Scan) -> Posterior:
        found = cropped(found, frame)
        maps = {
            "presence": found.presence,
            "detected": found.presence > 0.5,
            "log_bayes_factor": found.log_bayes_factor,
            **depth_maps(Depth(*found.depth[:-1]), frame, found.depth[-1]),
            "signal": found.signal,
            "signal_sd": found.signal_sd,
            "background": found.background,
            "radial_speed_bin": found.speed * frame.stride,
        }
        learned = dict(zip(LEARNED, np.maximum(found.learned, 1e-9).tolist(), strict=True))
        settings = self.model.settings() | learned | {"network": False}
        if frame.guide is None:
            return Posterior(maps, settings | {"guide_weight": self.model.guide_weight})
        return coloured(Posterior(maps, settings, diagnostics=(account(settings),)), frame)


def _own_depth(found: Found, photons: PhotonList, instrument: Instrument) -> Own:
    odds, shape = (
        instrument.bins * found.signal / (found.background + 1e-12),
        LowRank(instrument.background[None]),
    )
    return own_depth(photons, instrument, shape, found.depth[0], found.signal, odds, 1 + 0 * odds)


def check_for_frames(model: Model, obstacle: str | None = None) -> Video:
    """Refuse all that the filter would ignore. `obstacle` is a reason to refuse that the caller already knows."""
    remedy = "drop it, or fit the frames one by one with --model surface"
    if obstacle or type(model) is not Video:
        cause = obstacle or f"the model is {type(model).__name__ if model.name == Video.name else model.name}"
        raise InputError(f"frames are fitted by the filter of lp.models.Video alone, but {cause}; {remedy}")
    for name, kind in _PRIORS.items():
        if type(prior := getattr(model, name)) is not kind:
            raise InputError(
                f"the filter for frames cannot take a {type(prior).__name__} as {name}; {remedy}"
            )
    usual = Video().settings()
    for name, value in model.settings().items():
        if np.ndim(value) or (name not in _TAKEN and value not in (usual[name], 0)):
            raise InputError(
                f"the filter for frames has no use for {name}{' as a map' * bool(np.ndim(value))}; {remedy}"
            )
    return model
