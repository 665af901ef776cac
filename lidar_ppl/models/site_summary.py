"""The result of a user's program, which is read by its sites alone."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr

from lidar_ppl._util.errors import InputError
from lidar_ppl.inference.mcmc.chains import Chains
from lidar_ppl.inference.mcmc.general.statement import Sites, Statement, Values
from lidar_ppl.inference.mcmc.sampler import Record
from lidar_ppl.inference.program.trace import COUNTS
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.summary import arrays, some_draws
from lidar_ppl.results import example
from lidar_ppl.results.drawn_depths import depths_given_presence
from lidar_ppl.results.maps import MAPS
from lidar_ppl.results.posterior import Posterior, depth_maps

_RESERVED = "chain", "draw", "row", "col", "step", "detected", "range_m", "range_sd_m", "distance_m", "rhat"


def stored_name(site: str) -> str:
    """NumPyro's scopes part a name with a slash, which in a result would make a group."""
    return site.replace("/", ".")


def check_names(statement: Statement) -> None:
    names = [stored_name(name) for name in statement.layouts]
    taken = {*_RESERVED, *(f"{name}{end}" for name in names for end in ("_sd", "_state"))}
    images = {stored_name(name) for name, layout in statement.layouts.items() if layout.axis is not None}
    for name in names:
        # A shared site is in another group than the maps, and so may be called NAME_sd.
        if names.count(name) > 1 or name in _RESERVED or (name in images and name in taken):
            raise InputError(f"a result has another use for the name {name!r}; rename that site")


def record(sites: Sites, statement: Statement, place: example.Place) -> Record:
    """The example's fit; and, where there is a presence, the signal's moments and the depth given it."""
    maps, watched, scan = {}, {}, statement.scan
    try:
        row, col = jnp.asarray(np.array(place))  # As numbers they would be written into the compiled code.
        mean = jnp.broadcast_to(sites[COUNTS].base.mean, scan.shape)[row, col]
        maps["example/expected"] = mean.reshape(-1, scan.bins).sum(0) * (scan.relative_background() > 0)
    except NotImplementedError:
        pass
    usual = (sites[name] for name in ("presence", "signal", "depth_bin") if name in sites)
    images = {site.name: site.value for site in usual if jnp.shape(site.value) == statement.size}
    if "presence" in images:
        there = images["presence"] > 0
        if "signal" in images:
            maps |= {"given/share": there, "given/signal": there * images["signal"]}
        if "depth_bin" in images:
            watched["depth_bin"] = jnp.where(there, images["depth_bin"], jnp.nan)
    return Record({}, maps, {}, watched)


def with_moments(chains: Chains) -> Chains:
    """With each site's "mean/NAME" and "variance/NAME" in each chain, in double precision."""
    maps = {name: x for name, x in chains.maps.items() if not name.startswith(("site/", "square/"))}
    for name in chains.positions[0]["centres"]:
        centre = np.array([position["centres"][name] for position in chains.positions], float)
        offset, square = (np.float64(chains.maps[f"{kind}/{name}"]) for kind in ("site", "square"))
        maps |= {f"mean/{name}": centre + offset, f"variance/{name}": (square - offset**2).clip(0)}
    return chains._replace(maps=maps)


def conclude(statement: Statement, chains: Chains, follows_dwell: bool) -> tuple[Posterior, Chains]:
    """A mean and a deviation for each site that has pixels, and the usual maps from the sites with the usual names."""
    scan, maps, described = statement.scan, {}, {}
    for site, layout in statement.layouts.items():
        if layout.axis is not None and f"mean/{site}" in chains.maps:
            means, name = chains.maps[f"mean/{site}"], stored_name(site)
            maps[name] = means.mean(0)
            maps[f"{name}_sd"] = np.sqrt(chains.maps[f"variance/{site}"].mean(0) + means.var(0))
            axes = tuple(f"{name}_dim_{index}" for index in range(means.ndim - 3))
            described[name] = f"posterior mean of {name}", "", *axes
            described[f"{name}_sd"] = f"posterior standard deviation of {name}", "", *axes
    usual = _usual_maps(statement, chains, maps, scan.exposure() if follows_dwell else 1.0)
    described = {name: facts for name, facts in described.items() if name not in usual or name not in MAPS}
    renamed: dict[str, Any] = {
        group: {stored_name(name): x for name, x in getattr(chains, group).items()}
        for group in ("fields", "scalars", "statistics")
    }
    return Posterior(maps | usual, {}, described=described), chains._replace(**renamed)


def shown(chains: Chains, scan: Scan, place: example.Place) -> xr.Dataset:
    fit = chains.maps.get("example/expected")
    return example.dataset(scan, place, {} if fit is None else {"expected": fit.mean(0)})


def site_draws(tree: xr.DataTree, statement: Statement, number: int) -> Iterator[Values]:
    """Up to so many joint draws of the latent sites, as the program takes them."""
    fields = arrays(tree["posterior_fields"]) if "posterior_fields" in tree else {}
    shared = tree["posterior"].to_dataset()
    stored = arrays(shared.sel(draw=tree["posterior_fields"]["draw"].values) if fields else shared) | fields
    wanted = {}
    for site, like in statement.latent.items():
        name = stored_name(site)
        if (values := stored.get(f"{name}_state", stored.get(name))) is None or values[
            0, 0
        ].size != like.size:
            raise InputError(
                f"the result holds no draws of the site {site!r}; give the program that was fitted, or fit it with a "
                "higher field_megabytes"
            )
        wanted[site] = values

    def restored(site: str, value: np.ndarray) -> Any:
        return (
            value
            if f"{stored_name(site)}_state" in stored
            else statement.layouts[site].restored(value, statement.latent[site].shape)
        )

    return (
        {site: restored(site, value) for site, value in draw.items()} for draw in some_draws(wanted, number)
    )


def _usual_maps(
    statement: Statement, chains: Chains, maps: dict[str, np.ndarray], dwell: Any
) -> dict[str, Any]:
    scan, size = statement.scan, statement.size
    has = {name for name, values in maps.items() if values.shape == size}
    usual: dict[str, Any] = {
        name: dwell * maps[name]
        for name in ("signal", "background", "signal_sd", "background_sd")
        if name in has
    }
    there = np.concatenate(chains.fields["presence"]) > 0 if "presence" in has else np.ones((1, *size), bool)
    if "given/share" in chains.maps:
        share, signal = (chains.maps[f"given/{name}"].mean(0) for name in ("share", "signal"))
        usual["signal"] = np.where(share > 0, dwell * signal / share.clip(1e-9), usual["signal"])
        draws = np.concatenate(chains.fields["signal"])
        usual["signal_sd"] = dwell * draws.std(0, where=there | (there.sum(0) < 2))
    if has & {"presence", "depth_bin"}:
        presence = maps["presence"].clip(0, 1) if "presence" in has else np.ones(size)
        usual |= {"presence": presence, "detected": (presence > 0.5) & (scan.photons > 0)}
    if "depth_bin" in has:
        draws = (
            np.concatenate(chains.fields["depth_bin"]) - np.float64(scan.to_input_bins(0.0))
        ) / scan.stride
        usual |= depth_maps(depths_given_presence(draws, there, scan.require_response().fwhm, False), scan)
        usual["depth_bin_sd"] = usual["depth_sd_bin"]
    return usual
