"""The log-matched filter, and a threshold."""

from lidar_ppl.inference.evidence.maximum import matched_filter
from lidar_ppl.inference.run import Run
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.engines.general import GeneralEngine
from lidar_ppl.models.engines.tuned import TunedEngine
from lidar_ppl.models.independent_pixels import with_photon_means
from lidar_ppl.models.matched_filter.model import MatchedFilter
from lidar_ppl.priors import capabilities
from lidar_ppl.results.posterior import Posterior, depth_maps


def solve(model: MatchedFilter, scan: Scan, run: Run) -> Posterior:
    model, warnings = with_photon_means(model, scan)
    found = matched_filter(scan, model.signal.known_mean, model.background.known_mean, run.progress)
    detected = found.signal > model.threshold * model.signal.known_mean * scan.exposure()
    maps = {
        "presence": detected * 1.0,
        "detected": detected,
        **depth_maps(found.as_depth(scan), scan),
        "signal": found.signal,
        "background": found.background,
    }
    return Posterior(maps, model.settings(), warnings)


ENGINES = (
    TunedEngine(solve, {"signal": (capabilities.GAMMA,), "background": (capabilities.GAMMA,)}),
    GeneralEngine(),
)
