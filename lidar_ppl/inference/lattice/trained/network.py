"""A small U-Net (Ronneberger et al. 2015) with a recurrent state, in plain JAX.

All passes of the engine share its layers. Each pass has its own input bias and its own output layer. The network works
on the pixels, and on blocks of 2 × 2 and 4 × 4 of them, so the image's sides must be multiples of four.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from lidar_ppl.inference.lattice.neighbourhoods import Stack
from lidar_ppl.likelihood.photons import Image

Weights = dict[str, Any]
Hidden = Float[Array, "row col channel"]

CHANNELS, _MIDDLE, _COARSE = 32, 48, 64  # These are the widths at each of the three scales.


def shapes(features: int, outputs: int, passes: int) -> dict[str, tuple[int, ...]]:
    """Return the shape of each array of weights."""
    layers = {
        "input": (features, CHANNELS),
        "fine_1": (9 * CHANNELS, CHANNELS),
        "down_1": (4 * CHANNELS, _MIDDLE),
        "middle": (9 * _MIDDLE, _MIDDLE),
        "down_2": (4 * _MIDDLE, _COARSE),
        "coarse_1": (9 * _COARSE, _COARSE),
        "coarse_2": (9 * _COARSE, _COARSE),
        "up_2": (_COARSE, 4 * _MIDDLE),
        "up_1": (_MIDDLE, 4 * CHANNELS),
        "fine_2": (9 * CHANNELS, CHANNELS),
        "expand": (CHANNELS, 2 * CHANNELS),
        "contract": (2 * CHANNELS, CHANNELS),
    }
    return {
        **layers,
        **{f"{name}_bias": shape[1:] for name, shape in layers.items()},
        "pass_bias": (passes, 1, CHANNELS),
        "output": (passes, CHANNELS, outputs),
        "output_bias": (passes + 1, outputs, 1, 1),
    }


def initial_weights(key: PRNGKeyArray, shapes: dict[str, tuple[int, ...]]) -> Weights:
    """The matrices are random and all else is zero, so that every output starts at zero."""
    keys = jax.random.split(key, len(shapes))
    return {
        name: 0.7 * jax.random.normal(own, shape) / np.sqrt(shape[0]) if len(shape) == 2 else jnp.zeros(shape)
        for own, (name, shape) in zip(keys, shapes.items(), strict=True)
    }


def first_outputs(weights: Weights) -> Float[Array, "output 1 1"]:
    """Return the outputs for the first pass, which are the same in every pixel."""
    return weights["output_bias"][0]


def apply(
    weights: Weights, turn: Array | int, state: Hidden, features: Stack, inside: Image
) -> tuple[Hidden, Stack]:
    """Return the new state and the outputs, after the pass with this number."""

    def linear(name: str, x: Hidden) -> Hidden:
        return jnp.matmul(x, weights[name], precision="highest") + weights[f"{name}_bias"]

    def convolved(name: str, x: Hidden, mask: Any = 1.0, dilation: int = 1) -> Hidden:
        return x + jax.nn.silu(
            _convolution(_normalised(x) * mask, weights[name], dilation) + weights[f"{name}_bias"]
        )

    mask, read = inside[..., None], jnp.moveaxis(features, 0, -1)
    fine = convolved("fine_1", state / 2 + linear("input", read) + weights["pass_bias"][turn], mask)
    middle = convolved("middle", linear("down_1", _folded(_normalised(fine) * mask)))
    coarse = convolved("coarse_1", linear("down_2", _folded(_normalised(middle))))
    coarse = convolved("coarse_2", coarse, dilation=2)
    middle += jax.nn.silu(_unfolded(linear("up_2", _normalised(coarse))))
    fine = convolved("fine_2", fine + _unfolded(linear("up_1", _normalised(middle))) / 2, mask)
    fine += linear("contract", jax.nn.silu(linear("expand", _normalised(fine))))
    outputs = jnp.matmul(_normalised(fine), weights["output"][turn], precision="highest")
    return fine, jnp.moveaxis(outputs, -1, 0) + weights["output_bias"][turn + 1]


def _normalised(x: Hidden) -> Hidden:
    return x * lax.rsqrt((x * x).mean(-1, keepdims=True) + 0.5)


def _convolution(x: Hidden, matrix: Float[Array, "9*channel out"], dilation: int) -> Hidden:
    """The 3 × 3 kernel is kept as a matrix, which is the form that the optimiser works on."""
    kernel, axes = matrix.reshape(3, 3, x.shape[-1], -1), ("NHWC", "HWIO", "NHWC")
    return lax.conv_general_dilated(
        x[None], kernel, (1, 1), "SAME", None, (dilation,) * 2, axes, precision="highest"
    )[0]


def _folded(x: Hidden) -> Hidden:
    """Make each block of 2 × 2 pixels one pixel with four times the channels."""
    rows, cols = x.shape[0] // 2, x.shape[1] // 2
    return x.reshape(rows, 2, cols, -1).swapaxes(1, 2).reshape(rows, cols, -1)


def _unfolded(x: Hidden) -> Hidden:
    rows, cols = x.shape[:2]
    return x.reshape(rows, cols, 2, -1).swapaxes(1, 2).reshape(2 * rows, 2 * cols, -1)
