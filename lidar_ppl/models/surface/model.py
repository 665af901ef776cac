"""The surface model, which shares both presence and depth between neighbours."""

from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError
from lidar_ppl.likelihood.poisson import Scene
from lidar_ppl.measurement.guide import in_pixels
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models import options
from lidar_ppl.models.base import Model, Params
from lidar_ppl.models.options import setting
from lidar_ppl.models.return_shapes import with_shapes_of
from lidar_ppl.models.shared_surfaces import SharedSurfaces
from lidar_ppl.priors.capabilities import overridden


class Surface(SharedSurfaces):
    """One surface a pixel, with neighbours sharing presence and depth. For a photon or two in daylight.

        presence   ~ Ising(coupling)                                          c
        relief     ~ a smooth Gaussian image(slope_spread)
        depth      ~ DepthField(depth_smoothness, jump_odds, edge_weight)     ε, about that relief
        level      ~ a smooth log-normal image(signal_spread), and another for the background
        signal     ~ Gamma(shape 2, mean signal_photons · level)
        background ~ Gamma(shape 1, mean background_photons · level)
        counts[t]  ~ Poisson(presence · signal · h(t − depth) + background / T + stray light)

    The response h is widened by `width_bin`, and has a tail of `tail_share` and `tail_length_bin`, if `params` hold
    these maps. The solver learns them, and the scan's stray light.
    The odds of a jump in depth follow the difference of two pixels' photon counts, and that in a camera's `guide`.
    With `upsample` the first three unknowns are on the guide's pixels, and a histogram is the mean of its block's.
    A spread that is unset, or whose site is missing from `params`, is zero in the program. By default a small
    trained network sets these priors pixel by pixel; models/surface/README.md says how, and how far the maps err.
    The slots `labels`, `depths`, `signal` and `background` take other priors, a user's field or a NumPyro
    distribution.
    """

    estimate: str = setting(
        checks.choice("mean", "peak"),
        "peak",
        "peak lies on the likeliest surface; mean has the least squared error, but may fall between two",
        static=True,
    )
    draws: int = setting(checks.whole(0), 0, options.DRAWS_HELP, static=True)
    upsample: bool = setting(
        checks.flag, False, "true gives maps at the guide's resolution", static=True, neutral=(False,)
    )

    name: ClassVar = "surface"

    def program(self, scan: Scan) -> None:
        self._program(scan)

    def _program(self, scan: Scan, counts: Array | None = None) -> None:
        """`counts` stand in for the scan's totals, as the guide of the jumps."""
        from lidar_ppl.models import sites

        self.require_hyperparameters(scan)
        if self.upsample:  # the scan's counts do not guide the jumps between finer pixels
            fine = _at_guide(scan)
            params = self._surface(fine, jnp.zeros(fine.shape[:2]))
        else:
            params = self._surface(scan, counts)
        params["background"] = self._photons("background", scan.shape[:2])
        sites.observe(self.scene(params, scan), scan)

    def scene(self, params: Params, scan: Scan) -> Scene:
        if not self.upsample:
            return with_shapes_of(params, super().scene(params, scan), scan)
        signal, depth = (
            in_pixels(jnp.asarray(x), scan.shape).reshape(scan.rows, scan.cols, -1)
            for x in (params["presence"] * params["signal"], params["depth_bin"])
        )
        dwell = scan.exposure()[..., None]
        signal = signal * dwell / signal.shape[-1]
        return Scene(signal[:, :, None], scan.from_input_bins(depth), params["background"][..., None] * dwell)

    def check(self, scan: Scan) -> None:
        super().check(scan)
        if self.upsample and self.draws:
            raise InputError("upsampled maps come with no draws; drop draws, or upsample")

    def draw_prior(self, key: PRNGKeyArray, like: Scan) -> Params:
        """The unknowns. Jumps in depth follow a draw of the pixels' counts, and not those of `like`."""
        from lidar_ppl.inference.program.forward import draw_prior
        from lidar_ppl.models.sites import is_on

        params = Model.draw_prior(self, key, like)
        if not is_on(getattr(self.depths, "edge_weight", None)) or overridden(self, Surface, ("program",)):
            return params
        # A pixel's count does not depend on its depth, and the same key draws all else the same again.
        rate = (params["presence"] * params["signal"] + params["background"]) * like.exposure()
        counts = 1.0 * jax.random.poisson(jax.random.split(key)[1], rate)
        return draw_prior(partial(self._program, counts=counts), key, like)


def _at_guide(scan: Scan) -> Scan:
    """With the guide's pixels, and no photons."""
    assert scan.guide is not None
    blank = Scan.blank((*scan.guide.shape[:2], scan.bins))
    by_pixel = dict.fromkeys(("dwell", "dwell_share", "dark_rate"))
    return scan.replace(histograms=blank.histograms, rows=blank.rows, cols=blank.cols, **by_pixel)
