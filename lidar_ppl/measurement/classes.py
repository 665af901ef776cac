"""What is known of each class of surface."""

from typing import Any, Self

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from lidar_ppl._util.errors import InputError
from lidar_ppl._util.struct import Struct, static
from lidar_ppl.measurement.endmembers import distinct_names

LEAST_SHAPE, MOST_SHAPE = 0.1, 1000.0
EMPTY = "empty"


class Classes(Struct):
    """At unit dwell, a class sends Gamma(shape, rate) photons in each band. Row k is the class with label k + 1.

    >>> Classes.of([[6, 6]], [[1, 3]], ["brick"]).mean
    array([[6., 2.]])
    """

    shape: Float[np.ndarray, "class band"]
    rate: Float[np.ndarray, "class band"]
    names: tuple[str, ...] = static()

    @classmethod
    def of(cls, shape: ArrayLike, rate: ArrayLike, names: Any = None) -> Self:
        """Gamma priors on each class's signal photons at unit dwell.

        Args:
            shape: On (class, band).
            rate: The same, in 1 / photons, so that the mean is shape / rate.
            names: One for each class. By default they are numbered.
        """
        shape, rate = np.asarray(shape), np.asarray(rate)
        if shape.ndim != 2 or shape.shape != rate.shape or not shape.size:
            raise InputError(
                f"class_shape has shape {shape.shape} and class_rate {rate.shape}; give both on (classes, bands)"
            )
        numbers = shape.dtype.kind in "iuf" and rate.dtype.kind in "iuf"
        if not (
            numbers and np.all((shape >= LEAST_SHAPE) & (shape <= MOST_SHAPE) & (rate > 0) & (rate < np.inf))
        ):
            raise InputError(
                f"a class prior is out of range; give each class_shape from {LEAST_SHAPE} to {MOST_SHAPE:g}, and "
                "each class_rate, which is the shape over the mean photons, above 0"
            )
        if EMPTY in (names := distinct_names(names, len(shape), "class", first=1)):
            raise InputError(f"a class is named {EMPTY!r}, as pixels with no surface are; rename it")
        return cls(shape.astype(float), rate.astype(float), names)

    @property
    def mean(self) -> Float[np.ndarray, "class band"]:
        return self.shape / self.rate

    def band(self, index: int) -> Self:
        return self.replace(shape=self.shape[:, index : index + 1], rate=self.rate[:, index : index + 1])
