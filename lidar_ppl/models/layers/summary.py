"""How a result of `layers` is read: as that of `multi-return`, with sheets."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import xarray as xr

from lidar_ppl.inference.mcmc.chains import Chains
from lidar_ppl.inference.mcmc.sampler import Record
from lidar_ppl.likelihood.poisson import Scene
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.base import Params
from lidar_ppl.models.layers.sheets import find_sheets
from lidar_ppl.models.multi_return.summary import MultiReturnSummary
from lidar_ppl.models.return_shapes import spread_of
from lidar_ppl.models.summary import Lines, Maps
from lidar_ppl.results.posterior import Posterior

_LISTED, _LEAST_SHARE = 6, 0.01  # sheets, and of the returns


class LayersSummary(MultiReturnSummary):
    own_fog: ClassVar = True

    def estimate(self, maps: Maps, scan: Scan) -> Scene:
        return super().estimate(maps, scan).replace(spread=spread_of(maps, scan, "return_"))

    def lines(self, maps: xr.Dataset) -> Lines:
        sheet, metres = maps["return_sheet"].values, maps["return_distance_m"].values
        sizes = np.bincount(sheet[sheet >= 0])
        large = [
            x for x in np.argsort(-sizes, kind="stable")[:_LISTED] if sizes[x] >= _LEAST_SHARE * sizes.sum()
        ]
        words = [f"{x}: {sizes[x]:,} returns at about {np.median(metres[sheet == x]):.5g} m" for x in large]
        if small := np.count_nonzero(sizes) - len(large):
            words.append(f"{small:,} smaller")
        return super().lines(maps) + [("Sheets", "; ".join(words))] * (sheet[..., 0].size > 1)

    def record(self, model: Any, params: Params, scan: Scan) -> Record:
        order = jnp.argsort(params["presence"] == 0, -1)
        first = {name: jnp.take_along_axis(params[name], order, -1) for name in ("depth_bin", "signal")}
        return super().record(model, params | first | {"n_returns": (params["presence"] > 0).sum(-1)}, scan)

    def conclude(self, model: Any, chains: Chains, scan: Scan) -> tuple[Posterior, Chains]:
        """With each return's probability, as the share of the draws that have one near it."""
        drawn, width = np.concatenate(chains.fields["depth"]), scan.require_response().fwhm
        posterior, chains = super().conclude(model, chains, scan)
        depth = scan.from_input_bins(posterior.maps["return_bin"])
        chance = np.mean([(abs(x[..., None, :] - depth[..., None]) < width).any(-1) for x in drawn], 0)
        slots = np.moveaxis(depth, -1, 0)
        more = {
            "return_probability": np.where(np.isfinite(depth), chance, np.nan),
            "return_sheet": np.moveaxis(find_sheets(slots, np.zeros((2, *slots.shape)), width), 0, -1).astype(
                np.int32
            ),
        }
        return posterior._replace(maps={**posterior.maps, **more}), chains
