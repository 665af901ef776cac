"""Draws for models whose pixels are solved each by itself. Each pixel is drawn from its own posterior."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from lidar_ppl._util.progress import progress_bar
from lidar_ppl.inference.evidence.marginal import Evidence, Map
from lidar_ppl.inference.kernels import photon_assignment
from lidar_ppl.inference.kernels.base import ShapeAndRate, State
from lidar_ppl.inference.mcmc.sampler import Record
from lidar_ppl.likelihood.photons import Photons
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.priors.gamma import Gamma
from lidar_ppl.priors.numpyro_prior import NumPyroPrior

_STEPS = 12  # of Gibbs for signal and background given the depth, from their posterior means


def uniform_levels(key: PRNGKeyArray, scan: Scan, draws: int) -> Float[np.ndarray, "row col draw"] | None:
    """The levels whose quantiles are draws of the depth."""
    return np.asarray(jax.random.uniform(key, (scan.rows, scan.cols, draws))) if draws else None


def draw_surfaces(
    key: PRNGKeyArray,
    scan: Scan,
    presence: Map,
    depths: Float[np.ndarray, "row col draw"],
    found: Evidence,
    priors: tuple[Gamma, Gamma],
    progress: bool,
) -> Record:
    """Complete the draws of depth, which are in the scan's own bins. The result is on (chain, draw, ...)."""
    photons, dwell = Photons.of(scan), scan.exposure().clip(1e-12)
    start = State({"signal": found.signal / dwell, "background": found.background / dwell})
    gammas, records = (priors[0].shape_and_rate(), priors[1].shape_and_rate()), []
    general = {name: x for name, x in zip(start.position, priors, strict=True) if isinstance(x, NumPyroPrior)}
    with progress_bar("Drawing", depths.shape[-1], progress) as advance:
        for turn, depth in enumerate(np.moveaxis(depths, -1, 0)):
            keys = jax.random.split(jax.random.fold_in(key, turn))
            there = jax.random.bernoulli(keys[0], presence)
            photon_numbers = draw_photon_numbers(keys[1], photons, there, depth, start, gammas, general)
            record = jax.device_get(record_surfaces(there, depth, **photon_numbers))
            records.append(record._replace(maps={}, watched={}, fields=on_input_axis(record.fields, scan)))
            advance(1)
    return jax.tree.map(lambda *draws: np.stack(draws)[None], *records)


def on_input_axis(fields: Mapping[str, Any], scan: Scan) -> dict[str, Any]:
    """With `depth_bin` for `depth`. That is left to NumPy, since float32 cannot hold a depth far from zero."""
    rest = {name: values for name, values in fields.items() if name != "depth"}
    return rest | {"depth_bin": scan.to_input_bins(fields["depth"])}


@jax.jit
def record_surfaces(presence: Array, depth: Array, signal: Array, background: Array) -> Record:
    """What every model of one surface a pixel keeps of a draw."""
    images = {"presence": presence, "signal": presence * signal, "background": background}
    scalars = {
        "surface_share": presence.mean(),
        "mean_signal": images["signal"].sum() / jnp.maximum(presence.sum(), 1),
        "mean_background": background.mean(),
    }
    depth = jnp.where(presence, depth, jnp.nan)
    return Record(scalars, images, {**images, "depth": depth}, {"presence": presence, "depth": depth})


@jax.jit
def draw_photon_numbers(
    key: PRNGKeyArray,
    photons: Photons,
    presence: ArrayLike,
    depth: ArrayLike,
    start: State,
    gammas: tuple[ShapeAndRate, ShapeAndRate],
    general: dict[str, NumPyroPrior],
) -> dict[str, Array]:
    """`signal` and `background`, given presence and depth. `general` holds the priors that `gammas` stand in for."""
    kernel, excess = (
        photon_assignment.build_kernel(),
        {name: prior.log_excess for name, prior in general.items()},
    )

    def step(state: State, key: PRNGKeyArray) -> tuple[State, None]:
        return kernel(key, state, photons, presence, depth, gammas, excess)[0], None

    return lax.scan(step, start, jax.random.split(key, _STEPS))[0].position
