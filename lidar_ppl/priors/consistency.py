"""Tests that a user's field has the conditionals of its own density, which every move on it assumes."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from lidar_ppl._compute.reuse import Reusable
from lidar_ppl._util.errors import InputError
from lidar_ppl.priors.capabilities import overridden
from lidar_ppl.priors.field import Field
from lidar_ppl.priors.pair_field import PairField

_TRIALS = 24


def check_conditionals(name: str, field: Field, size: tuple[int, ...]) -> None:
    """Changing some pixels of one colour must change `log_density` and their conditionals alike."""
    if type(field).__module__.startswith("lidar_ppl."):
        return
    ours = next(kind for kind in type(field).__mro__ if kind.__module__.startswith("lidar_ppl."))
    if not isinstance(field, PairField) and overridden(field, ours, ("log_conditional", "sweep")) == [
        "log_conditional"
    ]:
        raise InputError(
            f"{name} cannot take this {type(field).__name__}, whose sweep still samples the prior of its parent; "
            "override sweep too, or add the further term in a program, as a numpyro.factor"
        )
    field, colours = field.at_start_values(), field.colour_classes(*size[-2:])
    # A robust prior is flat on rough images and a stiff one huge, so the trials have both kinds.
    trial = Reusable(lambda *given: _mismatch(field, size, *given))
    rng = np.random.default_rng(0)
    for turn, key in enumerate(jax.random.split(jax.random.key(0), _TRIALS)):
        pixel = rng.integers(colours.size)
        moved = colours == colours.flat[pixel] if turn % 2 else np.arange(colours.size) == pixel
        if trial(key, moved.reshape(colours.shape), 30.0 ** -(turn % 3)):
            raise InputError(
                f"{name} cannot take this {type(field).__name__}: changing a pixel changes its log_density and its "
                "conditional differently. Either log_density is overridden, or a term reads pixels beyond its own "
                "pair or radius. Keep the field local, and add any further term in a program, as a numpyro.factor"
            )


def _mismatch(
    field: Field, size: tuple[int, ...], key: PRNGKeyArray, moved: Bool[Array, "row col"], roughness: float
) -> Bool[Array, ""]:
    for_start, for_values, for_layer = jax.random.split(key, 3)
    state = field.start(for_start, size)  # type: ignore[arg-type]
    old, new = _random_values(for_values, field, field.pixel_values(state), roughness)
    state = field.with_pixel_values(state, old)
    if old.ndim == 3:
        moved &= (jnp.arange(len(old)) == jax.random.randint(for_layer, (), 0, len(old)))[:, None, None]
    before, after = (
        field.log_density(x) for x in (state, field.with_pixel_values(state, jnp.where(moved, new, old)))
    )
    change = jnp.where(moved, field.log_conditional(new, state) - field.log_conditional(old, state), 0)
    rounding = 1e-3 + 1e-4 * abs(change).sum() + 1e-5 * abs(before)
    return abs(after - before - change.sum()) > rounding


def _random_values(key: PRNGKeyArray, field: Field, like: Array, roughness: float) -> Float[Array, "2 ..."]:
    low, high = field.value_range()
    if not jnp.issubdtype(like.dtype, jnp.floating):
        return jax.random.randint(key, (2, *like.shape), low, high + 1).astype(like.dtype)
    noise = roughness * jax.random.uniform(key, (2, *like.shape), minval=-0.5, maxval=0.5)
    return like * jnp.exp(noise) if high is None else low + (high - low) * (0.5 + noise)
