"""Where a site's pixels lie among its axes."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Shaped

from lidar_ppl._util.errors import InputError
from lidar_ppl.inference.program.trace import Site
from lidar_ppl.likelihood.photons import Photons
from lidar_ppl.measurement.histograms import from_array
from lidar_ppl.measurement.scan import Scan

Size = tuple[int, ...]


class Layout(NamedTuple):
    """`axis` is that of the rows. With None the whole array is one unit, for which an image's first pixel stands.

    A site's *components* are its elements within one pixel, or within that unit.
    """

    axis: int | None

    @classmethod
    def of(cls, site: Site, size: Size) -> "Layout":
        """Plates at dims −2 and −1 decide. Without them, the image's axes may come first or last."""
        shape = jnp.shape(image_of(site)) if site.is_field or site.fn is None else site.fn.shape()
        if "pixel_axis" in site.infer:
            return cls(site.infer["pixel_axis"])
        batch = len(shape) if site.is_field else len(site.fn.batch_shape) if site.fn else 2
        fitting = [x for x in (batch - 2, 0, len(shape) - 2) if x >= 0 and shape[x : x + 2] == size]
        if (
            site.kind == "latent"
            and not (site.is_field or site.plates)
            and len(set(fitting)) > 1
            and size != (1, 1)
        ):
            raise InputError(
                f"the site {site.name!r} has shape {shape}, in which the image's axes could be first or last; put it "
                "in the pixels' plates, with .to_event() for its further axes"
            )
        return cls(fitting[0] if fitting else None)

    def components(self, shape: Size) -> int:
        return math.prod(self._per_pixel(shape))

    def chosen(self, shape: Size, component: Any) -> Bool[Array, "..."]:
        """A mask of one component, which broadcasts to `shape`."""
        return jnp.arange(self.components(shape)).reshape(self._per_pixel(shape)) == component

    def spread(self, image: Shaped[Array, "row col"], ndim: int) -> Array:
        """The image, to broadcast against an array of the site."""
        if self.axis is None:
            return image[0, 0]
        return image.reshape((1,) * self.axis + image.shape + (1,) * (ndim - self.axis - 2))

    def total(self, values: Array, size: Size) -> Float[Array, "row col"]:
        """The sum over each pixel's components."""
        kept = () if self.axis is None else (self.axis, self.axis + 1)
        return jnp.broadcast_to(values.sum([x for x in range(values.ndim) if x not in kept]), size)

    def pixels_first(self, values: Array) -> Array:
        """An image with one component loses its further axes."""
        if self.axis is not None and self.components(values.shape) == 1:
            return values.reshape(values.shape[self.axis : self.axis + 2])
        return values if self.axis is None else jnp.moveaxis(values, (self.axis, self.axis + 1), (0, 1))

    def restored(self, values: np.ndarray, shape: Size) -> np.ndarray:
        """The inverse of `pixels_first`, for a site of this shape."""
        return (
            values.reshape(shape)
            if self.axis is None or values.ndim == 2
            else np.moveaxis(values, (0, 1), (self.axis, self.axis + 1))
        )

    def _per_pixel(self, shape: Size) -> Size:
        return shape if self.axis is None else (*shape[: self.axis], 1, 1, *shape[self.axis + 2 :])


def image_of(site: Site, value: Any = None) -> Array:
    """A site's value, or this one, without a field's auxiliary variables."""
    value = site.value if value is None else value
    return site.fn.field.pixel_values(site.fn.split(value)) if site.is_field else value


def with_image(site: Site, value: Array, image: Array) -> Array:
    """The inverse of `image_of`. The auxiliary variables are those of `value`."""
    if not site.is_field:
        return image.astype(value.dtype)
    field = site.fn.field
    return field.flatten_state(field.with_pixel_values(site.fn.split(value), image.astype(value.dtype)))


class Guides(NamedTuple):
    """The photons near which depths are proposed: each pixel's, and all pooled for a depth that is shared."""

    by_pixel: Photons | None
    pooled: Photons | None

    @classmethod
    def of(cls, scan: Scan, depths: list[Layout]) -> "Guides":
        """Only those that depths with these layouts need."""
        if depths and (scan.bands > 1 or scan.require_response().pixels):
            scan = scan.merge_bands()
        by_pixel = Photons.of(scan) if any(x.axis is not None for x in depths) else None
        if all(x.axis is not None for x in depths):
            return cls(by_pixel, None)
        one = scan.replace(histograms=from_array(scan.pooled()[None]), rows=1, cols=1, dwell=None, stray=None)
        return cls(by_pixel, Photons.of(one))

    def for_layout(self, layout: Layout) -> Photons:
        guide = self.pooled if layout.axis is None else self.by_pixel
        assert guide
        return guide


def depth_scale(site: Site, scan: Scan) -> tuple[float, float] | None:
    """For a site that is a depth, its value at the scan's bin 0, and its change for each bin."""
    if site.name == "depth_bin" and not site.support.is_discrete and not site.support.event_dim:
        return scan.to_input_bins(0.0), scan.stride
    return site.infer.get("depth_scale")
