"""The surface model, with a prior in time."""

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import PRNGKeyArray

from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError
from lidar_ppl.likelihood.simulate import draw_photons
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.base import Params
from lidar_ppl.models.options import setting
from lidar_ppl.models.surface.model import Surface


class Video(Surface):
    """Surfaces that last and move from frame to frame. For SPAD arrays, at a fraction of a photon a frame.

    The first frame is a scene of `Surface`, and stays as the still scene. Objects may cover it. In each later frame:

        step     ~ Normal(0, sideways_speed), down and across;  rise ~ Normal(0, radial_speed)
        cover    = the last frame's, moved by that step and that rise
        renewed  ~ smooth patches that hold a share change_rate of the pixels
        cover    = where renewed, a fresh scene of `Surface`
        counts   ~ as in `Surface`, from the cover where it has a surface, and from the still scene elsewhere

    So a pixel keeps its surface, takes a neighbour's, returns to what it saw before it was covered, or gets a new one.
    `program` is of one scan, and `sequence_program` of several. models/video/README.md says how the filter
    approximates this posterior, and how far it errs.
    """

    causal: bool = setting(
        checks.flag,
        False,
        "true uses no later frame, as a live stream does",
        static=True,
        between_frames=True,
    )
    change_rate: float | None = setting(
        checks.optional(checks.number(1e-9, 0.5)),
        None,
        "share of the pixels that get a new surface in a frame",
        learned=True,
        left_out=1e-9,
        between_frames=True,
    )
    sideways_speed: float = setting(
        checks.number(0.1, 100), 1.5, "of a typical object, in pixels a frame", between_frames=True
    )
    radial_speed: float = setting(
        checks.number(0.1, 100), 1.0, "the same, in response widths a frame", between_frames=True
    )

    name: ClassVar = "video"

    def sequence_program(self, frames: Sequence[Scan]) -> None:
        """The model of several frames as a NumPyro program. The sites of frame k have names that begin with "k/".

        Args:
            frames: Scans of one size, one frame period apart.
        """
        from numpyro import handlers

        from lidar_ppl.models import sites

        for number, params in enumerate(self._frames(frames[0], len(frames))):
            with handlers.scope(prefix=str(number)):
                sites.observe(self.scene(params, frames[number]), frames[number])

    def simulate_sequence(self, key: PRNGKeyArray, like: Scan, frames: int) -> tuple[Params, list[Scan]]:
        """Draw a sequence from the prior. Returns what each pixel shows, on (frame, row, col), and the scans.

        Args:
            key: Of all the random numbers.
            like: A scan with the frames' shape and instrument.
            frames: Their number.
        """
        from numpyro import handlers

        for_prior, *keys = jax.random.split(key, 1 + checks.whole(1)("frames", frames))
        shown = handlers.seed(partial(self._frames, like, frames), for_prior)()
        scans = [draw_photons(own, self.scene(x, like), like) for own, x in zip(keys, shown, strict=True)]
        return {name: np.stack([x[name] for x in shown]) for name in shown[0]}, scans

    def _frames(self, like: Scan, length: int) -> list[Params]:
        from numpyro import handlers

        from lidar_ppl.models import sites

        self.require_hyperparameters(like)
        if self.change_rate is None:
            raise InputError("video has no value for change_rate; give it with with_options()")
        size, unguided = like.shape[:2], jnp.zeros(like.shape[:2])
        width = like.stride * like.require_response().equivalent_width
        with handlers.scope(prefix="0"):
            still = self._surface(like, unguided)
            background = self._photons("background", size)
        still["presence"] = still["presence"] > 0
        cover, shown = {name: jnp.zeros_like(x) for name, x in still.items()}, [still]
        for number in range(1, length):
            with handlers.scope(prefix=str(number)):
                step = sites.each("step", sites.dist.Normal(0, self.sideways_speed), (2,), None)
                rise = sites.each("rise", sites.dist.Normal(0, self.radial_speed), (), None)
                renewed = sites.smooth_image("renewal_noise", size) < ndtri(self.change_rate)
                fresh = self._surface(like, unguided)
            cover = {name: _moved(x, step) for name, x in cover.items()}
            cover["depth_bin"] += rise * width
            cover = {name: jnp.where(renewed, fresh[name].astype(x.dtype), x) for name, x in cover.items()}
            shown.append({name: jnp.where(cover["presence"], x, still[name]) for name, x in cover.items()})
        return [x | {"background": background} for x in shown]


def _moved(image: Any, step: Any) -> Any:
    """By whole pixels. Nothing comes in from beyond the border."""
    row, col = jnp.indices(image.shape) - jnp.round(step).astype(int)[:, None, None]
    return image.at[row, col].get(mode="fill", fill_value=0, wrap_negative_indices=False)
