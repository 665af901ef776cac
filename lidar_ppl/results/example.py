"""One pixel's histogram with its fit, which a result keeps for its picture."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Bool, Float

from lidar_ppl.likelihood.poisson import Scene, expected_counts
from lidar_ppl.likelihood.pulse import PaddedPulse, Pulse
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.results.maps import PIXEL

Place = tuple[int, int]


def bright_pixel(detected: Bool[np.ndarray, "row col"], *keys: np.ndarray) -> Place:
    """Among the detected pixels, the upper quartile in the last of these maps, with ties broken by those before."""
    candidates = np.flatnonzero(detected) if detected.any() else np.arange(detected.size)
    order = np.lexsort([np.ravel(key)[candidates] for key in keys])
    return divmod(int(candidates[order[3 * candidates.size // 4]]), detected.shape[1])


def at(maps: Mapping[str, np.ndarray], place: Place) -> dict[str, np.ndarray]:
    """The maps of that one pixel."""
    return {name: np.asarray(values)[place][None, None] for name, values in maps.items()}


def expected(scene: Scene, scan: Scan, place: Place) -> Float[np.ndarray, "bin"]:
    """From the scene of that one pixel. Bands are summed."""
    alone = _alone(scan, place)
    fit = np.asarray(_expected(scene, Pulse.in_window(alone).padded()))[: scan.bins]
    if alone.stray is None:
        return fit
    return fit + alone.stray.scaled(alone.exposure()).amounts[0, 0] @ alone.stray.shapes


def dataset(scan: Scan, place: Place, curves: Mapping[str, np.ndarray]) -> xr.Dataset:
    curves = {"counts": _alone(scan, place).pooled(), **curves}
    return xr.Dataset(
        {name: (("layer", "bin")[-x.ndim :], x, {"units": "photons"}) for name, x in curves.items()},
        {"bin": scan.input_bins()},
        dict(zip(PIXEL, place, strict=True)),
    )


def _alone(scan: Scan, place: Place) -> Scan:
    return scan.take(np.array([place[0] * scan.cols + place[1]]))


@jax.jit
def _expected(scene: Scene, pulse: PaddedPulse) -> Float[Array, "bin"]:
    return expected_counts(
        scene, pulse, jnp.arange(scene.signal.shape[2])[:, None], jnp.arange(pulse.room)
    ).sum(0)
