"""How a result of `terrain` is read."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import numpy as np
import xarray as xr
from jaxtyping import PRNGKeyArray

from lidar_ppl.inference.mcmc.chains import Chains
from lidar_ppl.inference.mcmc.sampler import Record
from lidar_ppl.inference.run import Run
from lidar_ppl.likelihood.poisson import Scene
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.base import Params
from lidar_ppl.models.summary import Maps, Summary, arrays
from lidar_ppl.models.terrain import kinds
from lidar_ppl.models.terrain.solver import solve
from lidar_ppl.models.terrain.usual_maps import scene_in
from lidar_ppl.results.posterior import Posterior


class TerrainSummary(Summary):
    tests_itself: ClassVar = True

    def estimate(self, maps: Maps, scan: Scan) -> Scene:
        return scene_in(maps, scan)

    def scenes(self, key: PRNGKeyArray, tree: xr.DataTree, scan: Scan, number: int) -> Iterator[Scene]:
        """The estimate alone, since the draws hold heights and no numbers of photons."""
        yield self.estimate(arrays(tree["maps"]), scan).scaled(1 / scan.exposure().clip(1e-12))

    def record(self, model: Any, params: Params, scan: Scan) -> Record:
        kind, ground = params["kind"], scan.from_input_bins(params["depth_bin"])
        cover = jax.numpy.asarray(kinds.all_kinds().cover)[kind]
        seen = 1.0 * (cover != kinds.UNSEEN)
        fields = {"kind": kind, "ground": ground}
        return Record({"mean_ground": ground.mean()}, {"presence": seen}, fields, {"cover": 1.0 * cover})

    def conclude(self, model: Any, chains: Chains, scan: Scan) -> tuple[Posterior, Chains]:
        """The heights and the covers are those of the chains. The photons' classes remain the solver's."""
        kind, ground = (np.concatenate(chains.fields[name])[:, 0].T for name in ("kind", "ground"))
        posterior = solve(model.replace(draws=0), scan, Run(jax.random.key(0)), (kind.astype(int), ground))
        fields = {"kind": chains.fields["kind"], "ground_bin": scan.to_input_bins(chains.fields["ground"])}
        return posterior, chains._replace(fields=fields)
