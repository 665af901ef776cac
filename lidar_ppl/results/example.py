"""One pixel's histogram with its fit, which a result keeps for its picture."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float

from lidar_ppl.likelihood.poisson import Scene, expected_counts
from lidar_ppl.likelihood.pulse import Pulse
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.results.maps import PIXEL
from lidar_ppl.results.posterior import Group

_BAND_FLOATS, _BAND_DRAWS = 2**24, 200


def example(maps: xr.Dataset, draws: Group, scan: Scan) -> xr.Dataset:
    """Among the detected pixels, the upper quartile in signal. Bands are summed."""
    detected = maps["detected"].values.ravel()
    candidates = np.flatnonzero(detected) if detected.any() else np.arange(detected.size)
    order = np.lexsort(
        [maps[name].values.ravel()[candidates] for name in ("signal", "n_returns") if name in maps]
    )
    pixel = int(candidates[order[3 * candidates.size // 4]])
    place = divmod(pixel, scan.cols)
    own = {name: variable.values[place] for name, variable in maps.data_vars.items()}
    alone = scan.take(np.array([pixel]))
    pulse = Pulse.in_window(alone)

    def curve(signal: Any, depth_bin: Any, background: Any) -> Float[np.ndarray, "bin"]:
        depth = np.nan_to_num(np.reshape(scan.from_input_bins(depth_bin), (1, 1, -1)))
        signal, background = (
            np.nan_to_num(signal).reshape(1, 1, scan.bands, -1),
            np.reshape(background, (1, 1, -1)),
        )
        return np.asarray(_expected(Scene(*map(np.float32, (signal, depth, background))), pulse))  # type: ignore[arg-type]

    curves = {"counts": alone.pooled()}
    if "return_bin" not in own:
        even = np.full(scan.bands, 1 / scan.bands)
        signal, background = (own.get(f"band_{name}", even * own[name]) for name in ("signal", "background"))
        curves["expected"] = curve(signal * own["detected"], own["depth_bin"], background)
    else:
        signal, depth = np.nan_to_num(own["return_signal"]), own["return_bin"]
        curves["expected"] = curve(signal, depth, own["background"])
        curves["returned"] = np.stack(
            [curve(one, depth, 0) for one in np.diag(signal)[: max(own["n_returns"], 1)]]
        )
    if "return_bin" in draws:
        signal, depth, background = (
            np.concatenate(draws[name][1][:, :, *place])
            for name in ("return_signal", "return_bin", "background")
        )
        some = np.linspace(0, len(depth) - 1, np.clip(_BAND_FLOATS // scan.bins, 20, _BAND_DRAWS)).astype(int)
        fits = [
            scan.exposure()[place] * curve(signal[draw], depth[draw], background[draw])
            for draw in np.unique(some)
        ]
        curves["expected_low"], curves["expected_high"] = np.percentile(fits, [5, 95], 0)
    return xr.Dataset(
        {name: (("layer", "bin")[-x.ndim :], x, {"units": "photons"}) for name, x in curves.items()},
        {"bin": scan.input_bins()},
        dict(zip(PIXEL, place, strict=True)),
    )


@jax.jit
def _expected(scene: Scene, pulse: Pulse) -> Float[Array, "bin"]:
    return expected_counts(
        scene, pulse, jnp.arange(scene.signal.shape[2])[:, None], jnp.arange(pulse.bins)
    ).sum(0)
