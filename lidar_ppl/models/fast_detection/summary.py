"""The decision of fast detection, from each pixel's log-odds."""

import numpy as np
from jaxtyping import Float
from scipy.special import logit

from lidar_ppl.inference.lattice.total_variation import denoise
from lidar_ppl.inference.mcmc.chains import Chains
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.fast_detection.model import FastDetection
from lidar_ppl.models.summary import Summary
from lidar_ppl.results.posterior import Posterior


def decision(
    log_odds: Float[np.ndarray, "row col"], model: FastDetection, scan: Scan
) -> dict[str, np.ndarray]:
    smoothed = denoise(log_odds, model.smoothness)
    return {"detected": (smoothed > 0) & (scan.photons > 0), "smoothed_log_odds": smoothed}


class FastDetectionSummary(Summary):
    def conclude(self, model: FastDetection, chains: Chains, scan: Scan) -> tuple[Posterior, Chains]:
        """Draws cannot show odds beyond their own number, so the clean-up has less to go on than in the solver."""
        posterior, chains = super().conclude(model, chains, scan)
        least = 0.5 / chains.scalars["surface_share"].size
        log_odds = logit(posterior.maps["presence"].clip(least, 1 - least))
        return posterior._replace(maps={**posterior.maps, **decision(log_odds, model, scan)}), chains
