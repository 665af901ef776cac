"""The groups `posterior` and `posterior_fields` of a fit that has no chains, from its maps."""

from collections.abc import Mapping
from itertools import islice

import numpy as np
from jaxtyping import Float
from scipy import special

from lidar_ppl.inference.lattice.joint_draws import JointDraws, Marginals, drawn_counts
from lidar_ppl.results.maps import PIXEL
from lidar_ppl.results.posterior import Group

Maps = Mapping[str, np.ndarray]
Image = Float[np.ndarray, "row col"]

_DRAWS = "chain", "draw"
_SUMMARY_DRAWS = 2, 200  # A fit that was asked for no images has so many draws of its summaries.


def marginals_of(maps: Maps, width: float, layered: bool = False) -> Marginals:
    """Return those of each pixel's strongest return, or if `layered` of all. `width` is the response's, in bins."""
    kind, prefix = ("return", "return_") if layered else ("depth", "")
    depth = maps[f"{kind}_bin"]
    chances = (maps["return_probability"], 1.0) if layered else (maps["presence"], maps["depth_confidence"])
    local, bound, low, high = (maps[f"{kind}_{x}_bin"] for x in ("local_sd", "bound", "low", "high"))
    residual, own = (maps.get(f"{kind}_{x}_bin", np.nan) for x in ("residual", "residual_sd"))
    known = np.isfinite(own)
    spreads = local, np.where(known, residual, np.nan), np.where(known, own, bound), low, high
    slopes = (np.nan_to_num(maps.get(f"{prefix}{axis}_slope_bin", 0.0)) for axis in PIXEL)
    arrays = np.nan_to_num(chances[0]), depth, chances[1], *spreads, *slopes
    return Marginals._make([*(np.atleast_3d(np.broadcast_to(x, depth.shape)) for x in arrays), width])


def summary_draws(maps: Maps, dwell: Image, rng: np.random.Generator) -> dict[str, Group]:
    """Return draws of the scene's summaries alone. They are sums over many pixels, and so need no images."""
    presence, measured = maps["presence"].astype(float).clip(0, 1), dwell > 0
    share = drawn_counts(presence, rng, _SUMMARY_DRAWS) / presence.size
    scalars = {"surface_share": share.clip(0, 1)}
    for name, weight in (("signal", presence * measured), ("background", 1.0 * measured)):
        photons, each = np.nan_to_num(maps[name]), weight / dwell.clip(1e-30) / weight.sum().clip(1e-30)
        noise = np.sqrt(np.sum(each**2 * photons)) * rng.standard_normal(_SUMMARY_DRAWS)
        scalars[f"mean_{name}"] = (np.sum(each * photons) + noise).clip(0)
    return {"posterior": {name: (_DRAWS, x) for name, x in scalars.items()}}


def image_draws(
    maps: Maps, dwell: Image, width: float, systematic: float, number: int, rng: np.random.Generator
) -> dict[str, Group]:
    """Return so many joint draws, with photons at unit dwell. `maps` may hold `background_sd`; else it is fixed.

    All the depths of a draw share one error, whose standard deviation is `systematic` bins.
    """
    layered, dwell = "return_probability" in maps, np.atleast_3d(dwell).clip(1e-30)
    joint = JointDraws(marginals_of(maps, width, layered))
    there, depth = map(np.stack, zip(*islice(joint.surfaces(rng), number), strict=True))
    depth += systematic * rng.standard_normal((number, 1, 1, 1))
    if layered:
        interval = maps["return_signal_high"] - maps["return_signal_low"]
        signal = maps["return_signal"], interval / (2 * special.ndtri(0.95))
    else:
        signal = maps["signal"], maps.get("signal_sd", np.sqrt(maps["signal"]))
    signals = np.where(there, _photons(joint, *signal, number, rng) / dwell, np.float32(0))
    background = np.broadcast_to(maps["background"], (number, *dwell.shape[:2]))
    if "background_sd" in maps:
        flat, ones = np.zeros(dwell.shape), np.ones(dwell.shape)
        everywhere = JointDraws(Marginals._make([ones, flat, ones, ones, flat, ones, *[flat] * 4, 1.0]))
        background = _photons(everywhere, maps["background"], maps["background_sd"], number, rng)[..., 0]
    fields = {"background": (background / dwell[..., 0]).astype(np.float32)}
    depth, signals, counted = np.where(there, depth, np.nan), signals.astype(np.float32), there.sum((1, 2, 3))
    scalars = {"mean_signal": signals.sum((1, 2, 3)) / counted.clip(1)}
    if layered:
        order = depth.argsort(-1)
        fields["return_bin"], fields["return_signal"] = (
            np.take_along_axis(x, order, -1) for x in (depth, np.where(there, signals, np.nan))
        )
        fields["n_returns"], scalars["mean_returns"] = there.sum(-1, np.int8), counted / dwell.size
    else:
        fields |= {"presence": there[..., 0], "depth_bin": depth[..., 0], "signal": signals[..., 0]}
        scalars["surface_share"] = counted / dwell.size
    if "background_sd" in maps:
        scalars["mean_background"] = fields["background"].mean((1, 2))
    axes = *_DRAWS, *PIXEL, "layer"
    return {
        "posterior": {name: (_DRAWS, x[None]) for name, x in scalars.items()},
        "posterior_fields": {name: (axes[: x.ndim + 1], x[None]) for name, x in fields.items()}
        | {"draw": (("draw",), np.arange(number))},
    }


def _photons(
    joint: JointDraws, mean: np.ndarray, deviation: np.ndarray, number: int, rng: np.random.Generator
) -> Float[np.ndarray, "draw row col layer"]:
    """Return log-normal draws. A count of `mean` photons gives its logarithm that much precision."""
    mean = np.atleast_3d(mean).clip(1e-30)
    spread = np.sqrt(np.log1p((np.atleast_3d(deviation) / mean).clip(1e-4, 3) ** 2))
    errors = np.stack(list(islice(joint.errors(mean, spread, 0 * mean, rng), number)), dtype=np.float32)
    # The field matches a pixel's variance only roughly, and the exponential would magnify a large miss.
    return mean * np.exp(errors.clip(-4 * spread, 4 * spread) - spread**2 / 2)
