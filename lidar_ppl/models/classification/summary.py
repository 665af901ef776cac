"""The maps of the classification model, and scenes from them."""

import json
from collections.abc import Iterator
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Float, PRNGKeyArray

from lidar_ppl.inference.evidence.marginal import Depth, evidence
from lidar_ppl.inference.kernels.base import State
from lidar_ppl.inference.mcmc.chains import Chains
from lidar_ppl.inference.mcmc.independent_draws import draw_photon_numbers, on_input_axis, uniform_levels
from lidar_ppl.inference.mcmc.sampler import Record
from lidar_ppl.likelihood.photons import Photons
from lidar_ppl.likelihood.poisson import Scene
from lidar_ppl.measurement.classes import EMPTY
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.base import Params
from lidar_ppl.models.classification.model import Classification, classes_of, count_labels
from lidar_ppl.models.summary import Kinds, Lines, Maps, Summary, arrays, scene_of, shares
from lidar_ppl.priors import Gamma
from lidar_ppl.results.drawn_depths import depths_given_presence
from lidar_ppl.results.posterior import Posterior, depth_maps


class ClassificationSummary(Summary):
    picture: ClassVar = "classes"
    compared: ClassVar = "label", "a class"

    def scenes(self, key: PRNGKeyArray, tree: xr.DataTree, scan: Scan, number: int) -> Iterator[Scene]:
        """The tuned solver draws labels alone, so the rest is drawn here."""
        if "posterior_fields" in tree and "band_signal" in tree["posterior_fields"]:
            return super().scenes(key, tree, scan, number)
        return _classified(key, tree, scan, number)

    def drawn_scene(self, draw: Maps, tree: xr.DataTree, scan: Scan) -> Scene:
        return scene_of(
            draw["band_signal"][..., None], draw["depth_bin"][..., None], draw["band_background"], scan
        )

    def lines(self, maps: xr.Dataset) -> Lines:
        return [("Classes", shares(maps["label"].values, maps["class_name"].values.tolist()))]

    def kinds(self, maps: xr.Dataset) -> Kinds:
        return Kinds("label", maps["label"].values, maps["class_name"].values[1:].tolist(), first=1)

    def record(self, model: Classification, params: Params, scan: Scan) -> Record:
        label, labels = params["label"], count_labels(scan)
        members = label[..., None] == jnp.arange(labels)
        signal, background = (jnp.moveaxis(params[name], 0, -1) for name in ("signal", "background"))
        maps = {
            "label": members,
            "signal": members * signal.sum(-1, keepdims=True),
            "background": background.sum(-1),
        }
        fields = {
            "label": label.astype(jnp.int16),
            "depth": scan.from_input_bins(params["depth_bin"]),
            "band_signal": (label > 0)[..., None] * signal,
            "band_background": background,
        }
        watched = {"label": members, "depth": jnp.where(label > 0, fields["depth"], jnp.nan)}
        return Record(
            {f"label_{k}_share": jnp.mean(label == k) for k in range(labels)}, maps, fields, watched
        )

    def conclude(self, model: Classification, chains: Chains, scan: Scan) -> tuple[Posterior, Chains]:
        mean = {name: values.mean(0) for name, values in chains.maps.items()}
        probability, likeliest = mean["label"], 1 + mean["label"][..., 1:].argmax(-1)
        draws = np.concatenate(chains.fields["depth"]), np.concatenate(chains.fields["label"]) == likeliest
        depth = depths_given_presence(*draws, scan.require_response().fwhm, False)
        signal = np.take_along_axis(mean["signal"] / probability.clip(1e-9), likeliest[..., None], -1)[..., 0]
        photons = {"signal": scan.exposure() * signal, "background": scan.exposure() * mean["background"]}
        posterior = class_posterior(model, probability, depth, photons, scan)
        return posterior, chains._replace(fields=on_input_axis(chains.fields, scan))


def class_posterior(
    model: Classification,
    probability: Float[np.ndarray, "row col label"],
    depth: Depth,
    more: Maps,
    scan: Scan,
) -> Posterior:
    """`depth` is given the likeliest class."""
    classes, label = classes_of(scan), probability.argmax(-1) * (scan.photons > 0)
    maps = {
        "presence": 1 - probability[..., 0],
        "detected": label > 0,
        **depth_maps(depth, scan),
        "ncd": -np.log(depth.confidence.clip(1e-12)),
        "label": label,
        "label_probability": probability,
        **more,
    }
    priors = {
        f"class_{name}": (("surface_class", "band"), getattr(classes, name)) for name in ("shape", "rate")
    }
    axes = {"class_name": (EMPTY, *classes.names), "surface_class": classes.names}
    return Posterior(maps, model.settings(), groups={"constant_data": priors}, axes=axes)


def _classified(key: PRNGKeyArray, tree: xr.DataTree, scan: Scan, number: int) -> Iterator[Scene]:
    """The label from its probabilities, the depth given the label, and the photon numbers given both."""
    shape, rate = (arrays(tree["constant_data"])[f"class_{name}"] for name in ("shape", "rate"))
    stray = (json.loads(tree.attrs["options"]) | json.loads(tree.attrs["learned"]))["background_photons"]
    stray = Gamma(1.0, arrays(tree["constant_data"]).get("background_photons", stray))
    keys, photons = jax.random.split(key, (number + 1, 2)), Photons.of(scan)
    levels, chance = (
        uniform_levels(keys[0, 0], scan, number),
        jnp.log(arrays(tree["maps"])["label_probability"]),
    )
    by_class = zip(shape, shape / rate, strict=True)
    depths = np.array(
        [evidence(scan, list(map(Gamma, *own)), stray, levels=levels).quantiles for own in by_class]
    )
    for draw, (for_label, for_rest) in enumerate(keys[1:]):
        label = np.asarray(jax.random.categorical(for_label, chance))
        index = (label - 1).clip(0)
        depth, gamma = (
            np.take_along_axis(depths[..., draw], index[None], 0)[0],
            (shape.T[:, index], rate.T[:, index]),
        )
        means = {"signal": gamma[0] / gamma[1], "background": stray.known_mean * np.ones_like(gamma[0])}
        start = State({name: x.reshape(photons.total.shape) for name, x in means.items()})
        own = tuple(x.reshape(photons.total.shape) for x in gamma)
        found = draw_photon_numbers(
            for_rest, photons, label > 0, depth, start, (own, stray.shape_and_rate()), {}
        )
        signal, background = (found[name].reshape(gamma[0].shape) for name in ("signal", "background"))
        yield Scene.in_bands((label > 0) * signal, depth, background)
