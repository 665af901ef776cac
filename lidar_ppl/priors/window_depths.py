"""Priors on depths, placed on a scan's window. Users give depths in the input's bins."""

from typing import ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lidar_ppl._util.errors import InputError
from lidar_ppl._util.struct import Struct
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.priors.capabilities import DENSITY, Capabilities
from lidar_ppl.priors.graph_field import GraphField
from lidar_ppl.priors.numpyro_prior import NumPyroPrior
from lidar_ppl.priors.window_field import WindowField

Placed = TypeVar("Placed", bound=WindowField)
Depths = WindowField | NumPyroPrior | None  # None is uniform


class WindowDepths(Struct):
    """A distribution as kernels see it."""

    prior: NumPyroPrior
    origin: float
    stride: int
    bins: int

    capabilities: ClassVar[Capabilities] = {DENSITY: ("log_excess",)}

    @classmethod
    def of(cls, prior: NumPyroPrior, scan: Scan) -> Self:
        return cls(prior, scan.to_input_bins(0.0), scan.stride, scan.bins)

    def log_excess(self, depth: Array) -> Array:
        """log(density / the uniform one), at depths in the scan's own bins."""
        return self.prior.log_prob(self.origin + self.stride * depth) + jnp.log(self.stride * self.bins)


def on_window(field: Placed, scan: Scan) -> tuple[Placed, float]:
    """The field on this scan's window, and its unit in the scan's bins."""
    unit = scan.require_response().equivalent_width
    return field.replace(window=scan.bins / unit), unit


def check_depths(depths: Depths, scan: Scan) -> None:
    if isinstance(depths, GraphField):
        depths.graph.check_size(scan.shape[:2])
    if isinstance(depths, WindowField) and not type(depths).__module__.startswith("lidar_ppl."):
        try:
            jax.eval_shape(
                depths.at_start_values().log_density, jax.ShapeDtypeStruct(scan.shape[:2], jnp.float32)
            )
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(
                f"depths cannot take this {type(depths).__name__} on {scan.rows} x {scan.cols} pixels, where it fails "
                f"with: {str(error).splitlines()[0]} If it holds an image, give one of the scan's size"
            ) from error
    if isinstance(depths, NumPyroPrior) and isinstance(depths.mean, float | np.ndarray):
        with jax.ensure_compile_time_eval():
            drawn = scan.from_input_bins(
                np.asarray(
                    depths.distribution.sample(jax.random.key(0), (16 + 10_000 // np.size(depths.mean),))
                )
            )
        if (outside := np.mean((drawn < -0.5) | (drawn > scan.bins - 0.5))) > 0.002:
            raise InputError(
                f"depths puts {outside:.1%} of its probability outside the window; give it in the input's bins, "
                f"truncated to {scan.to_input_bins(-0.5):g} and {scan.to_input_bins(scan.bins - 0.5):g}"
            )
