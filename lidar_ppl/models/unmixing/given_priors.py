"""Checks the priors that users give to the unmixing model, and fits them to its materials, bands and regions."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError
from lidar_ppl.priors import Gamma, GammaField, Potts
from lidar_ppl.priors.field import Field
from lidar_ppl.priors.numpyro_prior import NumPyroPrior, is_distribution
from lidar_ppl.priors.potts import with_labels


def or_array_distribution(*kinds: type) -> checks.Check:
    """Accepts these priors, or a NumPyro distribution of positive numbers, or of vectors of them."""

    def check(name: str, value: Any) -> Any:
        if not is_distribution(value):
            return checks.instance(*kinds, NumPyroPrior)(name, value)
        refusal, support = f"{name} cannot take this {type(value).__name__}", value.support
        if support.is_discrete or len(value.event_shape) > 1:
            raise InputError(
                f"{refusal}; give a continuous distribution of one number, or of a pixel's vector"
            )
        draws = value.sample(jax.random.key(0), (16,))
        if (draws < 0).any() or any(support(jnp.full(value.shape(), x)).any() for x in (-1e-6, -1e6)):
            raise InputError(f"{refusal}, which allows negative values; truncate it at 0")
        return NumPyroPrior(value, float(draws.mean()))

    return check


def check_shape(name: str, prior: Any, shape: tuple[int, ...], layers: str) -> None:
    """`shape` is (rows, cols, layers)."""
    if isinstance(prior, NumPyroPrior):
        own, vector = prior.distribution.shape(), prior.distribution.event_shape
        fits = len(own) <= 3 and all(x in (1, y) for x, y in zip(own[::-1], shape[::-1], strict=False))
        if not (fits and vector in ((), shape[2:])) and not _is_image(prior, shape[:2]):
            raise InputError(
                f"{name} has shape {own} but the scan has {shape[0]} x {shape[1]} pixels and {shape[2]} {layers}; "
                f"give a shape that broadcasts to (rows, cols, {layers}), or (rows, cols)"
            )
    elif isinstance(prior, Gamma) and (own := np.shape(prior.mean)) not in ((), shape[:2]):  # type: ignore[arg-type]
        raise InputError(
            f"the mean of {name} has shape {own} but the scan has {shape[0]} x {shape[1]} pixels; "
            "give one number, or one for each pixel"
        )


def check_layers(name: str, prior: Any, materials: int, smoothness: str) -> None:
    if not isinstance(prior, GammaField):
        return
    if np.shape(prior.smoothness) not in ((), (materials,)):  # type: ignore[arg-type]
        raise InputError(f"{smoothness} is a list of the wrong length; give 1 or {materials} values")
    if prior.layers not in (0, materials):
        raise InputError(f"{name} has {prior.layers} layers but there are {materials} materials; drop them")


def refuse_regions(labels: Field, texture: GammaField, regions: int | None) -> None:
    """A prior on the abundances themselves leaves no use for any of these."""
    given = {
        "labels, coupling or neighbours": jax.tree.structure(labels) != jax.tree.structure(Potts()),
        "texture or abundance_smoothness": jax.tree.structure(texture) != jax.tree.structure(GammaField()),
        "regions": regions is not None,
    }
    if unused := [name for name, differs in given.items() if differs]:
        raise InputError(f"the prior of abundances leaves no use for {unused[0]}; drop one of the two")


def with_mean(prior: Any, mean: float) -> Any:
    """Unless it has one."""
    return prior.replace(mean=mean) if prior.mean is None else prior


def region_field(labels: Field, regions: int | None, usual: int) -> Field:
    """A Potts field takes its number of labels from the model, and any other states its own."""
    if isinstance(labels, Potts):
        field = with_labels(labels, regions or (usual if labels.classes == 2 else labels.classes), "regions")
        return field.replace(coupling=0.0) if field.classes == 1 and field.coupling is None else field
    low, high = labels.value_range()
    if low != 0 or not isinstance(high, int | np.integer):
        raise InputError(
            f"labels cannot take this {type(labels).__name__}; give a field whose value_range is from 0 to the "
            "last region's number"
        )
    if regions not in (None, high + 1):
        raise InputError(f"regions is {regions} but labels has {high + 1}; drop regions")
    return labels


def count_labels(field: Field) -> int:
    return field.value_range()[1] + 1


def layered_site(name: str, prior: Any, shape: tuple[int, ...]) -> Float[Array, "layer row col"]:
    """A distribution has its materials or bands last, and so is a site of its own, NAME_by_pixel."""
    import numpyro

    from lidar_ppl.models import sites

    if isinstance(prior, GammaField):
        return sites.photons(name, prior, shape[1:])
    if not isinstance(prior, NumPyroPrior) or _is_image(prior, shape[1:]):
        return sites.photons(name, prior, shape, axis=1)
    batch = (*shape[1:], shape[0])[: 3 - len(prior.distribution.event_shape)]
    values = sites.each(
        f"{name}_by_pixel", prior.distribution, batch, from_params=partial(_layers_last, name), restated=True
    )
    return numpyro.deterministic(name, jnp.moveaxis(values, -1, 0))


def _is_image(prior: NumPyroPrior, size: tuple[int, ...]) -> bool:
    return prior.distribution.batch_shape == size and not prior.distribution.event_shape


def _layers_last(name: str, params: dict[str, Any]) -> Array:
    return jnp.moveaxis(jnp.asarray(params[name]), 0, -1)
