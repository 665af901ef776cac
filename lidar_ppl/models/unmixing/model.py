"""Robust spectral unmixing: Altmann, Maccarone, McCarthy, Newstadt, Buller, McLaughlin and Hero (2017)."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from lidar_ppl._compute.xla import mix
from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError
from lidar_ppl.inference.kernels.base import Position
from lidar_ppl.inference.kernels.mixture import Abundances, Spectra
from lidar_ppl.inference.mcmc.sampler import Sampling
from lidar_ppl.likelihood.poisson import DARK, Scene
from lidar_ppl.measurement.endmembers import Endmembers
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models import options, slots
from lidar_ppl.models.base import Model, Params
from lidar_ppl.models.options import Option, setting, slot
from lidar_ppl.models.unmixing import given_priors
from lidar_ppl.priors import AnomalyField, DepthField, Gamma, GammaField, Ising, Potts
from lidar_ppl.priors.field import Field
from lidar_ppl.priors.numpyro_prior import NumPyroPrior
from lidar_ppl.priors.window_depths import Depths, on_window
from lidar_ppl.priors.window_field import WindowField

_SPARSITY = 0.1  # the profiles' gamma shape
_FLOOR = 1e-4  # of the endmembers' mean, added so that a photon is possible in every band
MIXTURES = 6  # regions beyond one for each material
# Not learned: at likelier odds an edge of a width or so counts as a jump, and its rim is pulled to one side only.
_JUMP_ODDS = 1e-8


class Unmixing(Model):
    """Materials, anomalies and depth from many bands, down to one photon in each. It needs the scan's endmembers.

        presence       ~ Ising(presence_coupling)                 with `sky`; else true everywhere
        region         ~ Potts(coupling)
        profile[m, k]  ~ Gamma(shape 0.1)                         region k's usual abundance of material m
        texture[m]     ~ GammaField(abundance_smoothness[m])      c
        abundance[m]   = profile[m, region] · texture[m]          a
        anomaly        ~ AnomalyField                             z, with βN, βL and β₀
        anomaly_signal ~ Exponential(anomaly_photons)             x
        depth          ~ DepthField(depth_smoothness, jump_odds)  ε
        background[l]  = sunlight · sun_spectrum[l]               each gamma; one for a pixel, one for a band
        signal[l]      = gain · Σₘ endmembers[l, m] · abundance[m] + anomaly[l] · anomaly_signal[l]      λ
        counts[l, t]   ~ Poisson(presence · signal[l] · h[l](t − depth) + background[l] / T)

    Its `params` are the names drawn above, with `depth_bin`, the texture's `corners` and any `sunlight_corners`.
    Bands and materials are their first axis. Without `sky`, `presence` may be left out.

    Attributes:
        labels: The regions' prior: a `Potts` field, a `LocalField`, or a NumPyro distribution of a label from 0.
        texture: How the abundances vary within a region.
        anomalies, anomaly_signal: Where there is light that no material explains, and its photons in a band.
        depths: A `PairField`, a `LocalField`, a NumPyro distribution in the input's bins, or None for uniform.
        background: A `Gamma` is the prior of `sun_spectrum`; if its mean is a map, `sunlight` follows that. A
            `GammaField` makes `sunlight` smooth. A NumPyro distribution is that of `background` itself, in photons at
            unit dwell in each pixel and band.
        sampling: How the chains are run.
        abundances: In place of regions, profiles and texture, a prior on `abundance` itself: a `GammaField` as in
            the paper, a `Gamma`, or a NumPyro distribution of one abundance or of a pixel's vector, such as a
            `Dirichlet`. Its shape broadcasts to (rows, cols, materials), or is (rows, cols).
        presence: With `sky`, the prior of which pixels hold a surface: an `Ising` field, a `LocalField`, or a
            NumPyro distribution of 0 and 1.
        gain, regions, smooth_depth, ambient, kernel, sky, thinning: Options, which `lidar-ppl models` describes.

    Y. Altmann, A. Maccarone, A. McCarthy, G. Newstadt, G. S. Buller, S. McLaughlin and A. Hero, "Robust spectral
    unmixing of sparse multispectral lidar waveforms using gamma Markov random fields", IEEE Transactions on
    Computational Imaging 3 (2017).
    """

    labels: Any = slot(slots.LABELS, Potts(), "has_regions", **options.LABELS)
    texture: GammaField = slot(
        checks.instance(GammaField),
        GammaField(),
        "has_regions",
        abundance_smoothness=Option("smoothness", "within a region; a number or a list", learned=True),
    )
    anomalies: AnomalyField = slot(
        checks.instance(AnomalyField),
        AnomalyField(),
        anomaly_coupling=Option("coupling", "how strongly anomalies cluster in space", learned=True),
        anomaly_band_coupling=Option("band_coupling", "and across bands", learned=True),
        anomaly_rarity=Option("rarity", "from 0 to 1; above a half, anomalies are rare", learned=True),
    )
    anomaly_signal: Gamma = slot(
        checks.instance(Gamma),
        Gamma(1.0),
        anomaly_photons=Option("mean", "prior mean of an anomaly's photons in a band", learned=True),
    )
    depths: Depths = slot(
        slots.DEPTHS,
        DepthField(),
        "smooth_depth",
        depth_smoothness=options.DEPTH_SMOOTHNESS,
        jump_odds=Option(
            "jump_odds", f"odds of a jump in depth; unset, {_JUMP_ODDS:g}", switch="smooth_depth"
        ),
    )
    background: Gamma | GammaField | NumPyroPrior = slot(
        slots.LAYERED_PHOTONS, Gamma(1.0), "ambient", **options.BACKGROUND
    )
    gain: float | None = setting(
        checks.optional(checks.number(0, above=True)),
        None,
        "photons for a unit of the endmembers; 1 if they are in photons",
        learned=True,
    )
    regions: int | None = setting(
        checks.optional(checks.whole(1, 1000)),
        None,
        f"kinds of region; unset, the materials + {MIXTURES}; 1 is like the paper",
        static=True,
    )
    smooth_depth: bool = setting(
        checks.flag, True, "false leaves neighbours' depths untied: the paper's R-PSU", static=True
    )
    ambient: bool = setting(checks.flag, True, options.AMBIENT_HELP, static=True)
    kernel: str = setting(
        checks.choice("hmc", "gamma"),
        "gamma",
        "for abundances: gamma proposals, or hmc",
        static=True,
        neutral=("gamma",),
    )
    sampling: Sampling = slot(checks.instance(Sampling), Sampling(warmup=80, draws=120), **options.SAMPLING)
    abundances: Gamma | GammaField | NumPyroPrior | None = slot(
        slots.ANY_LAYERED_PHOTONS,
        None,
        abundance_mean=Option("mean", "with a gamma prior as `abundances`, its mean", learned=True),
    )
    sky: bool | None = setting(
        checks.optional(checks.flag),
        None,
        "true lets any pixel hold no surface; unset, only a dark region is empty",
        static=True,
    )
    presence: Any = slot(
        slots.PRESENCE,
        Ising(),
        "sky",
        presence_coupling=Option("coupling", "how strongly neighbours agree on a surface", learned=True),
    )
    thinning: int | None = setting(
        checks.optional(checks.whole(1, 1000)),
        None,
        "updates of every unknown in a sweep; unset, more in a smaller scan",
        static=True,
        neutral=(None, 1),
    )

    name: ClassVar = "unmixing"
    takes_edge_weight: ClassVar = False

    @property
    def has_regions(self) -> bool:
        return self.abundances is None

    def program(self, scan: Scan) -> None:
        from lidar_ppl.models import sites

        self.require_hyperparameters(scan)
        fields, priors = self.fields(scan), self.gamma_priors(scan)
        size, by_band = scan.shape[:2], (scan.bands, *scan.shape[:2])
        materials, params = len(endmembers_of(scan).names), dict[str, Any]()
        if self.has_regions:
            by_region = materials, self.count_regions(scan)
            params["region"] = (
                sites.field("region", fields["regions"], size)
                if "regions" in fields
                else sites.labels("region", self.labels, size, np.zeros(by_region[1]))
            )
            params["profile"] = sites.photons("profile", priors["profile"], by_region, axis=None)
            params["texture"] = sites.photons("texture", fields["texture"], size)
        else:
            prior = fields.get("abundances", priors.get("abundance", self.abundances))
            params["abundance"] = given_priors.layered_site("abundance", prior, (materials, *size))
        params["anomaly"] = sites.field("anomaly", self.anomalies, by_band)
        params["anomaly_signal"] = sites.photons("anomaly_signal", self.anomaly_signal, by_band, axis=1)
        params["depth_bin"] = sites.depths(
            fields.get("depths", self.depths if self.smooth_depth else None), scan
        )
        if isinstance(self.background, NumPyroPrior):
            params["background"] = given_priors.layered_site("background", self.background, by_band)
        elif self.ambient:
            params["sunlight"] = (
                sites.gamma_field("sunlight", fields["background"], size, "sunlight_corners")
                if "background" in fields
                else sites.photons("sunlight", priors["sunlight"], size)
            )
            params["sun_spectrum"] = sites.photons(
                "sun_spectrum", priors["sun_spectrum"], (scan.bands,), axis=None
            )
        params["presence"] = (
            sites.presence(self.presence, size) if self.sky else sites.fixed("presence", True, size)
        )
        sites.observe(self.scene(params, scan), scan)

    def draw_prior(self, key: PRNGKeyArray, like: Scan) -> Params:
        return {
            name: x for name, x in super().draw_prior(key, like).items() if self.sky or name != "presence"
        }

    def scene(self, params: Params, scan: Scan) -> Scene:
        signal = params.get("presence", True) * signal_of(params, self.in_photons(scan))
        depth = scan.from_input_bins(params["depth_bin"])
        return Scene.in_bands(signal * scan.exposure(), depth, background_of(params) * scan.exposure())

    def check(self, scan: Scan) -> None:
        if not self.has_regions:
            given_priors.refuse_regions(self.labels, self.texture, self.regions)
        if not self.sky and given_priors.is_changed(self.presence, Ising()):
            raise InputError(
                "the prior of presence, and presence_coupling, have no use without sky; set sky=true"
            )
        super().check(scan)
        if scan.bands == 1:
            raise InputError(
                "unmixing needs several bands but the scan has one; drop --channel, or use surface"
            )
        materials = len(endmembers_of(scan).names)
        slots.check_labels(self.labels, self.count_regions(scan), "the regions")
        slots.check_labels(self.presence, 2, "empty and present", name="presence")
        given_priors.check_layers("texture", self.texture, materials, "abundance_smoothness")
        given_priors.check_layers("abundances", self.abundances, materials, "the smoothness of abundances")
        given_priors.check_shape("abundances", self.abundances, (*scan.shape[:2], materials), "materials")
        given_priors.check_shape("background", self.background, scan.shape[:3], "bands")
        if self.anomaly_signal.shape != 1 or np.ndim(self.anomaly_signal.mean):  # type: ignore[arg-type]
            raise InputError(
                "unmixing takes one number for anomaly_photons, and a shape of 1 for anomaly_signal"
            )
        if isinstance(self.background, GammaField) and (
            self.background.layers or np.ndim(self.background.smoothness)  # type: ignore[arg-type]
        ):
            raise InputError(
                "the sunlight is one image, so the GammaField of background has no layers; drop them"
            )

    def check_maps(self, size: tuple[int, int]) -> None:
        super().check_maps(size)
        slots.check_maps(self, size, ("labels", "depths", "presence"))

    def count_regions(self, scan: Scan) -> int:
        return given_priors.count_regions(
            self.labels, self.regions, len(endmembers_of(scan).names) + MIXTURES
        )

    def fields(self, scan: Scan) -> dict[str, Any]:
        """The spatial priors that are in use, for this scan's materials and window."""
        materials, fields = len(endmembers_of(scan).names), dict[str, Any](anomalies=self.anomalies)
        if self.has_regions:
            mean = 1.0 if self.texture.mean is None else self.texture.mean
            if isinstance(self.labels, Field):
                fields["regions"] = given_priors.region_field(self.labels, self.count_regions(scan))
            fields["texture"] = self.texture.replace(mean=mean, layers=materials)
        elif isinstance(self.abundances, GammaField):
            fields["abundances"] = self.abundances.replace(layers=materials)
        if self.smooth_depth and isinstance(depths := self.depths, WindowField):
            if isinstance(depths, DepthField):
                odds = _JUMP_ODDS if depths.jump_odds is None else depths.jump_odds
                depths = depths.replace(jump_odds=odds, edge_weight=0)
            fields["depths"] = on_window(depths, scan)[0]
        if self.ambient and isinstance(self.background, GammaField):
            fields["background"] = self.background.replace(mean=1.0)
        return fields | ({"presence": self.presence} if self.sky else {})

    def gamma_priors(self, scan: Scan) -> dict[str, Gamma]:
        """Of the unknowns that are independent."""
        share, priors = 1 / len(endmembers_of(scan).names), {}
        if self.has_regions:
            priors["profile"] = Gamma(_SPARSITY, share)
        elif isinstance(self.abundances, Gamma):
            priors["abundance"] = self.abundances
        if self.ambient and isinstance(self.background, GammaField):
            priors["sun_spectrum"] = Gamma(1.0, self.background.mean)
        elif self.ambient and isinstance(self.background, Gamma):
            mean: Any = self.background.mean
            priors["sunlight"] = Gamma(2.0, mean / mean.mean() if np.ndim(mean) else 1.0)
            priors["sun_spectrum"] = self.background.replace(mean=mean.mean() if np.ndim(mean) else mean)
        return priors

    def in_photons(self, scan: Scan) -> Any:
        values = endmembers_of(scan).values
        return self.gain * (values + _FLOOR * values.mean())


def endmembers_of(scan: Scan) -> Endmembers:
    if scan.endmembers is None:
        raise InputError(
            "unmixing needs the materials' spectra; give a table with --endmembers FILE.csv, or store `endmembers` "
            "in the input (in Python, endmembers=)"
        )
    return scan.endmembers


def abundance_of(x: Position) -> Abundances:
    """Given a surface."""
    return x["abundance"] if "abundance" in x else x["profile"][:, jnp.int32(x["region"])] * x["texture"]


def signal_of(x: Position, endmembers: Float[ArrayLike, "band material"]) -> Spectra:
    """Given a surface."""
    return mix(jnp.asarray(endmembers), abundance_of(x)) + x["anomaly"] * x["anomaly_signal"]


def background_of(x: Position) -> Spectra:
    if "sunlight" not in x:
        return x["background"] if "background" in x else jnp.full(x["anomaly"].shape, DARK)
    return x["sunlight"] * x["sun_spectrum"][:, None, None]
