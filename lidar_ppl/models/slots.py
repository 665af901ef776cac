"""What the slots `labels`, `depths`, `signal` and `background` take, in any model."""

from types import NoneType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lidar_ppl._util.errors import InputError
from lidar_ppl.priors import (
    Gamma,
    GammaField,
    GraphField,
    HierarchicalGamma,
    Ising,
    LocalField,
    PairField,
    Potts,
)
from lidar_ppl.priors.numpyro_prior import NumPyroPrior, or_distribution
from lidar_ppl.priors.potts import with_labels

NAMES = "labels", "depths", "signal", "background"
PRESENCE = or_distribution(Ising, LocalField, discrete=True)
ANY_PRESENCE = or_distribution(NoneType, Ising, LocalField, discrete=True)
LABELS = or_distribution(Potts, LocalField, discrete=True)
ANY_LABELS = or_distribution(NoneType, Potts, LocalField, discrete=True)
DEPTHS = or_distribution(NoneType, PairField, LocalField, GraphField, positive=False)
PHOTONS = or_distribution(Gamma, GammaField, HierarchicalGamma, LocalField)
BAND_PHOTONS = or_distribution(Gamma, GammaField)
LAYERED_PHOTONS = or_distribution(Gamma, GammaField, layered=True)
ANY_LAYERED_PHOTONS = or_distribution(NoneType, Gamma, GammaField, layered=True)

IMPOSSIBLE = -1e4  # the log-weight of a label that cannot occur


def check_maps(model: Any, size: tuple[int, int], names: tuple[str, ...] = NAMES) -> None:
    """A distribution is of one pixel, or of each."""
    for name in names:
        prior = getattr(model, name, None)
        if isinstance(prior, NumPyroPrior):
            own = prior.distribution.batch_shape
            if len(own) > 2 or any(x not in (1, y) for x, y in zip(own[::-1], size[::-1], strict=False)):
                raise InputError(
                    f"the distribution of {name} has shape {own} but the scan has {size[0]} x {size[1]} pixels; "
                    "give one for all pixels, or one for each"
                )


def check_one_band(model: Any) -> None:
    for name in ("signal", "background"):
        if getattr(getattr(model, name), "layers", 0):
            raise InputError(f"{name} is one image, so its GammaField cannot have layers; drop them")


def check_labels(labels: Any, number: int, meaning: str, least: int = 0, name: str = "labels") -> None:
    if isinstance(labels, NumPyroPrior) and not isinstance(labels.mean, jax.core.Tracer):
        with jax.ensure_compile_time_eval():
            inside = jnp.exp(log_label_weights(labels, number))[..., least:].sum(-1)
        if not isinstance(inside, jax.core.Tracer) and (outside := 1 - np.asarray(inside).min()) > 0.002:
            raise InputError(
                f"{name} puts {outside:.1%} of its probability outside {least} to {number - 1}, which are {meaning}; "
                "give a distribution on those, such as a Categorical"
            )


def log_label_weights(labels: Any, number: int) -> Float[Array, "*pixel label"]:
    """Of the labels from 0, under a distribution. A field has none of its own, and gets zeros."""
    if not isinstance(labels, NumPyroPrior):
        return np.zeros(number)  # type: ignore[return-value]
    logs = labels.log_prob(jnp.arange(number)[:, None, None])
    return jnp.fmax(jnp.moveaxis(logs, 0, -1), IMPOSSIBLE)


def label_field(labels: Any, number: int, name: str) -> Any:
    """A field with the model's number of labels."""
    return (
        labels.replace(classes=number)
        if isinstance(labels, LocalField)
        else with_labels(labels, number, name)
    )


def with_least_mean(prior: Any) -> Any:
    """A `HierarchicalGamma` has no least mean, unless one was given or learned."""
    unset = isinstance(prior, HierarchicalGamma) and prior.min_mean is None
    return prior.replace(min_mean=0.0) if unset else prior
