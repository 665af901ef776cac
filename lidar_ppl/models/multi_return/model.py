"""Any number of returns in a pixel, by reversible jump: Hernández-Marín, Wallace and Gibson."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError
from lidar_ppl.inference.mcmc.sampler import Sampling
from lidar_ppl.likelihood.poisson import DARK, Scene
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models import options, slots
from lidar_ppl.models.base import Params
from lidar_ppl.models.one_band import OneBand
from lidar_ppl.models.options import setting, slot
from lidar_ppl.priors import Gamma, capabilities
from lidar_ppl.priors.capabilities import offers
from lidar_ppl.priors.field import Field
from lidar_ppl.priors.uniform import Uniform

_FEW_PIXELS, _MOST_FOR_FEW, _MOST_FOR_MANY = 16, 24, 8


class MultiReturn(OneBand):
    """Several returns in a pixel, as from netting, glass or foliage; or one, from a range-gated camera.

        n_returns  ~ Uniform{min_returns, …, max_returns}      k
        depth[j]   ~ Uniform(window)                           i₀
        signal[j]  ~ Gamma(shape 2)                            β, as photons and not as a height
        background ~ Gamma(shape 1)                            B · T
        counts[t]  ~ Poisson(Σⱼ signal[j] · h(t − depth[j]) + background / T),  for j < n_returns

    Its `params` are `n_returns`, `background`, and `depth_bin` and `signal` on (row, col, layer), in any order.
    The slots `depths`, `signal` and `background` take other priors, a user's field or a NumPyro distribution, and
    `labels` one for `n_returns`. A field of depths or signals needs at most one return in a pixel.

    S. Hernández-Marín, A. M. Wallace and G. J. Gibson, "Markov chain Monte Carlo algorithms for 3D ranging and
    imaging".
    """

    signal: Gamma = slot(slots.PHOTONS, Gamma(2.0), **options.SIGNAL)
    background: Gamma = slot(slots.PHOTONS, Gamma(1.0), "ambient", **options.BACKGROUND)
    min_returns: int = setting(
        checks.whole(0, 100), 0, "the fewest returns in a pixel; the paper has 1", static=True
    )
    max_returns: int | None = setting(
        checks.optional(checks.whole(1, 100)),
        None,
        f"the most; unset, {_MOST_FOR_FEW} for up to {_FEW_PIXELS} pixels, or else {_MOST_FOR_MANY}",
        static=True,
    )
    returns: int | None = setting(
        checks.optional(checks.whole(1, 100)),
        None,
        "a fixed number of returns, in place of those two",
        static=True,
    )
    law: str = setting(
        checks.choice("gamma", "uniform"),
        "gamma",
        "gamma priors on signal and background, or the paper's uniform ones",
        static=True,
    )
    ambient: bool = setting(checks.flag, True, options.AMBIENT_HELP, static=True)
    sampling: Sampling = slot(checks.instance(Sampling), Sampling(warmup=200, draws=500), **options.SAMPLING)
    depths: Any = slot(slots.DEPTHS, None)
    labels: Any = slot(slots.ANY_LABELS, None)

    name: ClassVar = "multi-return"

    def program(self, scan: Scan) -> None:
        from lidar_ppl.models import sites

        self.require_hyperparameters(scan)
        size, (fewest, most), priors = scan.shape[:2], self.limits(scan), self.photon_priors()
        params = {
            "n_returns": sites.each("n_returns", sites.dist.DiscreteUniform(fewest, most), size)
            if self.labels is None
            else sites.labels(
                "n_returns", self.labels, size, np.where(np.arange(most + 1) < fewest, slots.IMPOSSIBLE, 0)
            ),
            "depth_bin": sites.depths(self.depths, scan, most),
            "signal": sites.photons("signal", priors["signal"], (*size, most)),
        }
        if self.ambient:
            params["background"] = sites.photons("background", priors["background"], size)
        else:
            params["background"] = sites.fixed("background", DARK, size)
        sites.observe(self.scene(params, scan), scan)

    def scene(self, params: Params, scan: Scan) -> Scene:
        used = jnp.arange(params["signal"].shape[-1]) < params["n_returns"][..., None]
        dwell = scan.exposure()[..., None]
        signal, background = used * params["signal"] * dwell, params["background"][..., None] * dwell
        return Scene(signal[:, :, None], scan.from_input_bins(params["depth_bin"]), background)

    def check(self, scan: Scan) -> None:
        super().check(scan)
        fewest, most = self.limits(scan)
        if self.returns and (self.min_returns or self.max_returns):
            raise InputError(
                "returns fixes the number of returns; drop it, or drop min_returns and max_returns"
            )
        for name in ("signal", "background") if self.law == "uniform" else ():
            prior, usual = getattr(self, name), getattr(MultiReturn, name)
            reshaped = isinstance(shape := getattr(prior, "shape", None), float) and shape != usual.shape
            if reshaped or not offers(prior, capabilities.GAMMA):
                raise InputError(f"law=uniform leaves no use for the prior of {name}; drop one")
        if fewest > most:
            raise InputError(f"min_returns is {fewest} but max_returns is {most}; raise max_returns")
        for name in ("depths", "signal"):
            if most > 1 and isinstance(getattr(self, name), Field):
                raise InputError(
                    f"a field of {name} ties one return in each pixel, but there may be {most}; "
                    "set returns=1 or max_returns=1"
                )

    def _check_labels(self, scan: Scan) -> None:
        fewest, most = self.limits(scan)
        if self.labels is not None and fewest == most:
            raise InputError(
                "a fixed number of returns leaves no use for the prior of labels; drop one of the two"
            )
        slots.check_labels(self.labels, most + 1, "the numbers of returns allowed", fewest)

    def limits(self, scan: Scan) -> tuple[int, int]:
        usual = _MOST_FOR_FEW if scan.rows * scan.cols <= _FEW_PIXELS else _MOST_FOR_MANY
        return self.returns or self.min_returns, self.returns or self.max_returns or usual

    def photon_priors(self) -> dict[str, Any]:
        given = {"signal": self.signal} | ({"background": self.background} if self.ambient else {})
        return {name: x if self.law == "gamma" else Uniform(x.known_mean) for name, x in given.items()}
