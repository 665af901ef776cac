"""The maps of the unmixing model, from its chains, and scenes from them."""

from functools import reduce
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from lidar_ppl._compute.xla import add_layers, mix, unfused
from lidar_ppl.inference.kernels.base import Position
from lidar_ppl.inference.kernels.mixture import Spectra
from lidar_ppl.inference.mcmc.chains import Chains
from lidar_ppl.inference.mcmc.independent_draws import on_input_axis
from lidar_ppl.inference.mcmc.sampler import Record
from lidar_ppl.likelihood.poisson import Scene
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.base import Params
from lidar_ppl.models.summary import Kinds, Lines, Maps, Summary, arrays, scene_of, shares
from lidar_ppl.models.unmixing.model import Unmixing, abundance_of, background_of, endmembers_of
from lidar_ppl.results.drawn_depths import depths_given_presence
from lidar_ppl.results.posterior import Posterior, depth_maps

_FAINTEST = 1.0  # photons in all bands; a surface that returns fewer counts as none
# The anomalies within so many pixels and bands must together reach so many standard deviations of the photon noise.
_REACH, _DEVIATIONS = 2, 3.0
_TRACE = 0.01  # R-hat takes smaller abundances as equal, since they wander over many decades to no effect


class UnmixingSummary(Summary):
    picture: ClassVar = "materials"
    compared: ClassVar = "main", "a main material"
    draws_whole_scenes: ClassVar = False

    def estimate(self, maps: Maps, scan: Scan) -> Scene:
        signal = maps["band_signal"] * maps["detected"][..., None]
        return scene_of(signal[..., None], maps["depth_bin"][..., None], maps["band_background"], scan)

    def drawn_scene(self, draw: Maps, tree: xr.DataTree, scan: Scan) -> Scene:
        """Anomalies and background enter by their means."""
        maps, dwell = arrays(tree["maps"]), scan.exposure().clip(1e-12)[..., None]
        signal = (
            draw["abundance"] @ arrays(tree["constant_data"])["endmembers"].T + maps["anomaly_signal"] / dwell
        )
        return scene_of(
            signal[..., None], draw["depth_bin"][..., None], maps["band_background"] / dwell, scan
        )

    def lines(self, maps: xr.Dataset) -> Lines:
        _, main, names, _ = self.kinds(maps)
        odd = (maps["anomaly"].values > 0.5).any(-1)
        return [
            ("Mainly", shares(main[maps["detected"].values], names)),
            ("Anomaly", f"light that the endmembers do not explain, in {odd.sum():,} pixels"),
        ]

    def kinds(self, maps: xr.Dataset) -> Kinds:
        return Kinds("material", maps["abundance"].values.argmax(-1), maps["material"].values.tolist())

    def record(self, model: Unmixing, params: Params, scan: Scan) -> Record:
        return record_materials(
            params | {"depth": scan.from_input_bins(params["depth_bin"])},
            model.in_photons(scan),
            scan.exposure(),
        )

    def conclude(self, model: Unmixing, chains: Chains, scan: Scan) -> tuple[Posterior, Chains]:
        endmembers, spectra = endmembers_of(scan), np.asarray(model.in_photons(scan), np.float32)
        maps, chains = material_maps(chains, spectra, scan)
        warnings = tuple(
            f"the endmembers {first} and {second} are nearly equal in shape, so only their sum can be trusted; "
            "drop one"
            for first, second in endmembers.alike()
        )
        constants = {"constant_data": {"endmembers": (("band", "material"), spectra)}}
        posterior = Posterior(maps, model.settings(), warnings, (), constants, {"material": endmembers.names})
        return posterior, chains.within(model.sampling.field_megabytes)


def record_materials(
    position: Position, endmembers: Float[ArrayLike, "band material"], dwell: Float[ArrayLike, "row col"]
) -> Record:
    """A pixel has a main material, and counts for `mean_depth`, only while it holds a surface that can be seen."""
    present = jnp.asarray(position.get("presence", True), bool)
    abundance = present * abundance_of(position)
    excess = jnp.logical_and(position["anomaly"], present) * position["anomaly_signal"]
    flag = visible_anomalies(mix(jnp.asarray(endmembers), abundance) * dwell, excess * dwell)
    signal = mix(jnp.sum(endmembers, 0), abundance) + add_layers(excess)
    presence = signal * dwell >= _FAINTEST
    maps = {
        "abundance": abundance,
        "abundance_squared": abundance**2,
        "main": presence & (jnp.arange(len(abundance))[:, None, None] == abundance.argmax(0)),
        "anomaly": flag,
        "anomaly_signal": excess,
        "band_background": background_of(position),
    }
    scalars = {
        "mean_abundance": add_layers(abundance).mean(),
        "anomaly_share": flag.mean(),
        "mean_depth": jnp.average(position["depth"], weights=presence | ~presence.any()),
        "mean_background": add_layers(maps["band_background"]).mean(),
    }
    fields = {"depth": position["depth"], "abundance": jnp.moveaxis(abundance, 0, -1), "signal": signal}
    watched = {
        "presence": presence,
        "depth": jnp.where(presence, position["depth"], jnp.nan),
        "abundance": jnp.maximum(fields["abundance"], _TRACE),
    }
    return Record(scalars, maps, fields, watched)


def visible_anomalies(mixed: Spectra, excess: Spectra) -> Bool[Array, "band row col"]:
    """Return the anomalies whose light, with that of the anomalies near them, stands out from the photon noise.

    The prior scatters small, faint anomalies that no photons could confirm or rule out. Their number tells of the
    prior and not of the scene, so they are not counted.

    Args:
        mixed, excess: The expected photons of the materials, and of the anomalies.
    """
    # The square root of a Poisson count has a standard deviation of a half.
    nearby = 4 * (jnp.sqrt(mixed + excess) - jnp.sqrt(mixed)) ** 2
    for axis, size in enumerate(nearby.shape):
        padded = jnp.pad(unfused(nearby), [(_REACH * (axis == other),) * 2 for other in range(3)])
        nearby = reduce(
            jnp.add, (lax.slice_in_dim(padded, at, at + size, axis=axis) for at in range(2 * _REACH + 1))
        )
    return (excess > 0) & (nearby >= _DEVIATIONS**2)


def material_maps(
    chains: Chains, endmembers: Float[np.ndarray, "band material"], scan: Scan
) -> tuple[dict[str, np.ndarray], Chains]:
    """The maps, and the chains as users get them: with pixels first, and depths on the input's time axis."""
    by_chain = {name: np.moveaxis(values, 1, -1) for name, values in chains.maps.items() if "/" not in name}
    mean, dwell = {name: values.mean(0) for name, values in by_chain.items()}, scan.exposure()[..., None]
    signal = np.float32(dwell) * (mean["abundance"] @ endmembers.T + mean["anomaly_signal"])
    background = np.float32(dwell) * mean["band_background"]
    depth, presence = chains.fields["depth"], mean["main"].sum(-1).clip(max=1)
    drawn = np.concatenate(chains.fields["signal"]) * scan.exposure()
    there, seen = (
        ~(drawn < _FAINTEST),
        drawn >= _FAINTEST,
    )  # NaN stands for a draw that an old checkpoint lacks
    given_surface = np.sum(drawn, 0, where=seen) / seen.sum(0).clip(1)
    depths = depths_given_presence(np.concatenate(depth), there, scan.require_response().fwhm, False)
    maps = {
        "presence": presence,
        "detected": (presence > 0.5) & (scan.photons > 0),
        **depth_maps(depths, scan),
        "signal": np.where(there.all(0) | ~seen.any(0), signal.sum(-1), given_surface),
        "background": background.sum(-1),
        "band_signal": signal,
        "band_background": background,
        "abundance": mean["abundance"],
        "abundance_sd": np.sqrt((mean["abundance_squared"] - mean["abundance"] ** 2).clip(0)),
        "main_probability": mean["main"],
        "anomaly": mean["anomaly"],
        "anomaly_signal": np.float32(dwell) * mean["anomaly_signal"],
    }
    return maps, chains._replace(
        maps=by_chain,
        fields=on_input_axis(chains.fields, scan),
        scalars=chains.scalars | {"mean_depth": scan.to_input_bins(chains.scalars["mean_depth"])},
    )
