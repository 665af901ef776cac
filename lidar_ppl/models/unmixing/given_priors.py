"""Checks the priors that users give to the unmixing model, and fits them to its materials, bands and regions."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lidar_ppl._util.errors import InputError
from lidar_ppl.models import slots
from lidar_ppl.priors import GammaField, Potts
from lidar_ppl.priors.field import Field
from lidar_ppl.priors.numpyro_prior import NumPyroPrior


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
        "labels, coupling or neighbours": is_changed(labels, Potts()),
        "texture or abundance_smoothness": is_changed(texture, GammaField()),
        "regions": regions is not None,
    }
    if unused := [name for name, differs in given.items() if differs]:
        raise InputError(f"the prior of abundances leaves no use for {unused[0]}; drop one of the two")


def is_changed(prior: Any, default: Any) -> bool:
    """From a default whose hyperparameters are all unset."""
    return jax.tree.structure(prior) != jax.tree.structure(default)  # type: ignore[operator]


def count_regions(labels: Any, regions: int | None, usual: int) -> int:
    """Unless the option or the prior states their number, there are the `usual` many."""
    if isinstance(labels, NumPyroPrior):
        own = labels.distribution
        with jax.ensure_compile_time_eval():
            stated = len(own.enumerate_support(expand=False)) if own.has_enumerate_support else 0
    else:
        stated = 0 if isinstance(labels, Potts) and labels.classes == 2 else labels.classes
    if regions and stated and regions != stated and not isinstance(labels, Potts):
        raise InputError(f"regions is {regions} but the prior of labels has {stated}; drop regions")
    return regions or stated or usual


def region_field(labels: Field, number: int) -> Field:
    field = slots.label_field(labels, number, "regions")
    idle = isinstance(field, Potts) and number == 1 and field.coupling is None
    return field.replace(coupling=0.0) if idle else field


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
