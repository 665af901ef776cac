"""Multispectral classification: Belmekki, Tobin, Buller, McLaughlin and Halimi (2022)."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError
from lidar_ppl.inference.evidence.marginal import Map
from lidar_ppl.inference.mcmc.sampler import Sampling
from lidar_ppl.likelihood.poisson import Scene
from lidar_ppl.measurement.classes import Classes
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models import options, slots
from lidar_ppl.models.base import Model, Params
from lidar_ppl.models.options import setting, slot
from lidar_ppl.priors import Gamma, LocalField, Potts
from lidar_ppl.priors.field import Field


class Classification(Model):
    """Which of some known classes each pixel holds, or none, from a few photons in each of a few bands.

        label         ~ Potts(coupling) · class_probabilities      u; 0 is empty
        depth         ~ Uniform(window)                            d
        signal[l]     ~ Gamma(class_shape[label, l], class_rate[label, l])      r
        background[l] ~ Gamma(shape 1)                             b · T
        counts[l, t]  ~ Poisson((label > 0) · signal[l] · h[l](t − depth) + background[l] / T)

    Bands are the first axis of `signal` and `background`. An empty pixel's unused signal follows class 1. The slots
    `labels`, `depths` and `background` take other priors, a user's field or a NumPyro distribution.

    M. A. A. Belmekki, R. Tobin, G. S. Buller, S. McLaughlin and A. Halimi, "Fast task-based adaptive sampling for
    3D single-photon multispectral lidar data", IEEE Transactions on Computational Imaging 8 (2022).
    """

    labels: Potts = slot(slots.LABELS, Potts(), "spatial", **options.LABELS)
    background: Gamma = slot(slots.BAND_PHOTONS, Gamma(1.0), **options.BACKGROUND)
    class_probabilities: Float[np.ndarray, "label"] | float = setting(
        checks.numbers_or_one(1e-9, 1e9), 1.0, "prior weights of empty and each class; a list"
    )
    labelled: Map | None = setting(
        checks.optional(checks.number(0, maps=True)),
        None,
        "a map of classes from 1, and 0 for unknown, to fit the priors to",
    )
    spatial: bool = setting(checks.flag, True, "false decides pixel by pixel, with no chains", static=True)
    shared_depth: bool = setting(
        checks.flag,
        True,
        "false decides the class with a depth for each band, as the paper",
        static=True,
        neutral=(True,),
    )
    sampling: Sampling = slot(checks.instance(Sampling), Sampling(warmup=50, draws=200), **options.SAMPLING)
    depths: Any = slot(slots.DEPTHS, None)

    name: ClassVar = "classification"
    takes_edge_weight: ClassVar = False
    takes_pixel_responses: ClassVar = False

    def program(self, scan: Scan) -> None:
        from lidar_ppl.models import sites

        self.require_hyperparameters(scan)
        size, by_band = scan.shape[:2], (scan.bands, *scan.shape[:2])
        label = sites.labels("label", self.field(scan), size, self.log_class_probabilities(scan))
        params = {
            "label": label,
            "depth_bin": sites.depths(sites.guided(self.depths, None, scan), scan),
            "signal": sites.each(
                "signal", sites.QuickGamma(*self.signal_prior(label, scan)), by_band, axis=1
            ),
            "background": sites.photons("background", self.background, by_band, axis=1),
        }
        sites.observe(self.scene(params, scan), scan)

    def scene(self, params: Params, scan: Scan) -> Scene:
        signal, depth = (params["label"] > 0) * params["signal"], scan.from_input_bins(params["depth_bin"])
        return Scene.in_bands(signal * scan.exposure(), depth, params["background"] * scan.exposure())

    def check(self, scan: Scan) -> None:
        super().check(scan)
        if self.labelled is None:
            self.log_class_probabilities(scan)
            self.field(scan)
            slots.check_labels(self.labels, count_labels(scan), "empty and the classes")
        if not self.spatial and isinstance(self.labels, LocalField):
            raise InputError("spatial=false leaves no use for the prior of labels; drop one of the two")
        if getattr(self.background, "layers", 0) not in (0, scan.bands):
            raise InputError("background has a layer for each band; leave the layers of its GammaField unset")

    def check_maps(self, size: tuple[int, int]) -> None:
        super().check_maps(size)
        slots.check_maps(self, size)

    def log_class_probabilities(self, scan: Scan) -> Float[Array, "label"]:
        labels = count_labels(scan)
        if np.shape(self.class_probabilities) not in ((), (labels,)):
            raise InputError(f"class_probabilities has the wrong length; give {labels} weights, empty first")
        return jax.nn.log_softmax(jnp.log(jnp.broadcast_to(self.class_probabilities, (labels,))))

    def field(self, scan: Scan) -> Any:
        """The labels' prior, for this scan's classes."""
        if not isinstance(self.labels, Field):
            return self.labels
        field = slots.label_field(self.labels, count_labels(scan), "classes, with empty")
        return field if self.spatial else field.replace(coupling=0.0)

    def signal_prior(self, label: Array, scan: Scan) -> tuple[Array, Array]:
        index = jnp.maximum(label - 1, 0)
        return jnp.asarray(classes_of(scan).shape).T[:, index], jnp.asarray(classes_of(scan).rate).T[:, index]


def count_labels(scan: Scan) -> int:
    return len(classes_of(scan).names) + 1


def classes_of(scan: Scan) -> Classes:
    if scan.classes is None:
        raise InputError(
            "classification needs class priors; store class_shape and class_rate in the input or in --classes FILE, "
            "or fit them with --set labelled=FILE:VAR"
        )
    return scan.classes
