"""What an earlier result offers a new fit's chains to start from."""

import numpy as np
import xarray as xr

from lidar_ppl._util.errors import InputError
from lidar_ppl.inference.mcmc.given_start import Init
from lidar_ppl.measurement.scan import Scan

_UNKNOWNS = "depth_bin", "label", "n_returns", "return_bin"
_PHOTONS = "signal", "background", "return_signal"


def init_from(tree: xr.DataTree, scan: Scan, layered: bool) -> Init:
    """Each chain's last draw of whole images, so that the new chains start apart; and the maps for all else.

    For a `layered` model, `depth_bin` and `signal` are those of each return.
    """
    dwell = tree["constant_data"].to_dataset()["dwell"]
    if dwell.shape != (scan.rows, scan.cols):
        raise InputError(
            f"init is a result of {dwell.shape[0]} x {dwell.shape[1]} pixels, but the scan has {scan.rows} x "
            f"{scan.cols}; give one of the same size"
        )
    maps = tree["maps"].to_dataset()
    estimates = {name: maps[name] for name in _UNKNOWNS if name in maps}
    estimates |= {name: maps[name] / dwell.where(dwell > 0) for name in _PHOTONS if name in maps}
    estimates |= {"presence": maps["detected"]} if "detected" in maps else {}
    values, drawn = {name: np.asarray(x, float)[None] for name, x in estimates.items()}, _last_draws(tree)
    if "n_returns" in drawn:
        values["presence"] = 1.0 * (drawn["n_returns"] > 0)
    for name, draw in drawn.items():
        # A draw with no surface has no depth or signal, where the maps still have one.
        absent = np.isnan(draw) | ((draw == 0) & (name == "signal"))
        values[name] = np.where(absent, values[name], draw) if name in values else draw
    if layered and "return_bin" in values:
        values |= {"depth_bin": values["return_bin"], "signal": values["return_signal"]}
    elif layered and {"presence", "depth_bin", "signal"} <= values.keys():
        values |= {name: values[name][..., None] for name in ("depth_bin", "signal")}
        values["n_returns"] = values["presence"]
    return Init(values, True, scan)


def _last_draws(tree: xr.DataTree) -> dict[str, np.ndarray]:
    groups = [tree[name].to_dataset() for name in ("posterior", "posterior_fields") if name in tree]
    return {
        str(name): np.asarray(x.sel(draw=groups[-1]["draw"].values[-1]), float)
        for group in groups
        for name, x in group.data_vars.items()
    }
