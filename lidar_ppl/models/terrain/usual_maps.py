"""The maps that every model has, for `terrain`, and the returns from which its fit to a histogram is drawn."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Int

from lidar_ppl.inference.evidence.marginal import Depth
from lidar_ppl.likelihood.poisson import Scene
from lidar_ppl.likelihood.spread import Spread
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.terrain import kinds
from lidar_ppl.models.terrain.conditions import Frame
from lidar_ppl.models.terrain.maps import Draws, quantiles
from lidar_ppl.models.terrain.returns import Unknowns, scene_of
from lidar_ppl.models.terrain.stretches import StretchFit
from lidar_ppl.results.posterior import depth_maps

_SPREADS = "part_width_bin", "part_tail_share", "part_tail_length_bin"


def fitted_returns(
    fit: StretchFit,
    cover: Int[np.ndarray, "col"],
    frame: Frame,
    middles: Int[np.ndarray, "long"],
    long: Frame,
    scan: Scan,
) -> dict[str, np.ndarray]:
    """Return the returns of each segment's likeliest kind. A `long` segment takes those of the one in its middle."""
    found, table = fit.statistics, kinds.all_kinds()
    kind = np.where(table.cover == cover[:, None], found.kinds, -1).argmax(1)
    ground = quantiles(np.where(table.cover[fit.kinds] == cover[:, None], fit.grounds, np.nan))[1]
    land, dwell = (
        np.take_along_axis(fit.land_photons, kind.clip(0, kinds.DRY.stop - 1)[:, None], 1),
        frame.dwell,
    )
    photons, known = np.c_[land, found.water] / dwell.clip(1e-9)[:, None], fit.learned.conditions
    unknowns = Unknowns(
        kind, np.nan_to_num(ground), found.surface_bin - known.level, *photons.T[:2], photons[:, 2:]
    )
    scene = scene_of(unknowns, known, frame._replace(dwell=np.ones(dwell.size)), with_column=True)
    assert scene.spread
    scale, shift = long.dwell * long.segment / frame.segment, (long.top - frame.top[middles]) / frame.step
    signal = scale[:, None] * np.asarray(scene.signal)[0, middles, 0]
    spreads = (
        np.asarray(x)[0, middles] * unit
        for x, unit in zip(scene.spread, (scan.stride, 1, scan.stride), strict=True)
    )
    maps = {
        "part_signal": signal,
        "part_bin": scan.to_input_bins(np.asarray(scene.depth)[0, middles] + shift[:, None]),
        **dict(zip(_SPREADS, spreads, strict=True)),
        "signal": signal.sum(1),
        "background": scale * long.bins * known.background[middles],
    }
    return {name: x.astype(np.float32) for name, x in maps.items()}


def scene_in(maps: Mapping[str, np.ndarray], scan: Scan) -> Scene:
    """The inverse of `fitted_returns`."""
    spread = Spread(
        *(maps[x] / unit for x, unit in zip(_SPREADS, (scan.stride, 1, scan.stride), strict=True))
    )
    depth = np.float32(scan.from_input_bins(maps["part_bin"]))
    return Scene(maps["part_signal"][:, :, None], depth, maps["background"][..., None], spread=spread)


def usual_maps(
    found: Mapping[str, np.ndarray], drawn: Mapping[str, Draws], frame: Frame, scan: Scan
) -> dict[str, np.ndarray]:
    """Return those of one surface, which is the water where there is any, and else the ground."""
    wet = (found["cover"] == kinds.WATER)[:, None]
    land = np.where(drawn["cover"] < kinds.WATER, drawn["ground_height_m"], np.nan)
    bins = frame.bin(np.where(wet, drawn["water_height_m"], land).T).T
    low, middle, high = quantiles(bins)
    seen = np.isfinite(bins).sum(1).clip(1)
    deviation = np.sqrt(np.nansum((bins - middle[:, None]) ** 2, 1) / seen)
    confidence = (abs(bins - middle[:, None]) < scan.require_response().fwhm).sum(1) / seen
    detected = (found["cover"] != kinds.UNSEEN) & np.isfinite(middle)
    return {"detected": detected, **depth_maps(Depth(middle, deviation, low, high, confidence), scan)}
