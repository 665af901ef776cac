"""Several surfaces in a pixel, each shared with the neighbours."""

from functools import partial
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from lidar_ppl._util import checks
from lidar_ppl.likelihood.poisson import Scene
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models import options, slots
from lidar_ppl.models.base import Params
from lidar_ppl.models.options import setting
from lidar_ppl.models.return_shapes import with_shapes_of
from lidar_ppl.models.shared_surfaces import SharedSurfaces


class Layers(SharedSurfaces):
    """Several surfaces a pixel, shared between neighbours. For nets, foliage and water, at a few photons.

    Each of `max_returns` slots holds a scene of `Surface`. No slot has a range of depths, or an order:

        presence[j] ~ Ising(coupling)
        depth[j]    ~ DepthField(depth_smoothness, jump_odds, edge_weight), about a smooth relief(slope_spread)
        signal[j]   ~ Gamma(shape 2, mean signal_photons · a smooth level(signal_spread))
        background  ~ Gamma(shape 1, mean background_photons · a smooth level(background_spread))
        given that a pixel's returns lie at least a width of the response apart
        counts[t]   ~ Poisson(Σⱼ presence[j] · signal[j] · hⱼ(t − depth[j]) + background / T + stray light)

    Its `params` are `background`, and `presence`, `depth_bin` and `signal` on (row, col, slot). They may also
    hold each return's `width_bin`, `tail_share` and `tail_length_bin`, which shape its response hⱼ. The slots `labels`,
    `depths`, `signal` and `background` take other priors, a user's field or a NumPyro distribution, which each
    surface then follows. models/layers/README.md says how its maps are found, and how far they err.
    """

    max_returns: int = setting(checks.whole(1, 16), 4, "the most surfaces in a pixel", static=True)
    tails: bool = setting(
        checks.flag,
        True,
        "a tail or an echo that follows a return is learned as part of it; false makes surfaces of them",
        static=True,
        neutral=(True,),
    )
    stray_light: float = setting(
        checks.number(0, 1),
        0.1,
        "a third return fainter than this, beside its pixel's second and its own sheet, is left out as stray light",
        neutral=(0.1,),
    )
    draws: int = setting(
        checks.whole(0), 0, options.DRAWS_HELP.replace("13 bytes", "some 40 bytes"), static=True
    )

    name: ClassVar = "layers"

    def program(self, scan: Scan) -> None:
        self._program(scan)

    def _program(self, scan: Scan, apart: bool = True) -> None:
        from lidar_ppl.models import sites

        self.require_hyperparameters(scan)
        params = sites.stacked(self.max_returns, partial(self._surface, scan), scan)
        params["background"] = self._photons("background", scan.shape[:2])
        if apart:
            sites.factor("apart", slots.IMPOSSIBLE * _too_close(params, scan).sum(-1))
        sites.observe(self.scene(params, scan), scan)

    def scene(self, params: Params, scan: Scan) -> Scene:
        dwell = scan.exposure()[..., None]
        signal, background = (
            params["presence"] * params["signal"] * dwell,
            params["background"][..., None] * dwell,
        )
        scene = Scene(signal[:, :, None], scan.from_input_bins(params["depth_bin"]), background)
        return with_shapes_of(params, scene, scan)

    def limits(self, scan: Scan) -> tuple[int, int]:
        """The fewest returns in a pixel, and the most."""
        return 0, self.max_returns

    def draw_prior(self, key: PRNGKeyArray, like: Scan) -> Params:
        """The unknowns. The slots are drawn independently, and a return too close to an earlier slot's is dropped."""
        from lidar_ppl.inference.program.forward import draw_prior

        params = draw_prior(partial(self._program, apart=False), key, like)
        return params | {"presence": (params["presence"] > 0) & ~_too_close(params, like)}


def _too_close(params: Params, scan: Scan) -> Bool[Array, "row col slot"]:
    """To a return in an earlier slot."""
    there, depth = jnp.asarray(params["presence"]) > 0, jnp.asarray(params["depth_bin"])
    close = (
        abs(depth[..., None] - depth[..., None, :]) < scan.stride * scan.require_response().equivalent_width
    )
    return there & (close & there[..., None, :] & jnp.tri(depth.shape[-1], k=-1, dtype=bool)).any(-1)
