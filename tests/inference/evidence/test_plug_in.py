import jax
import numpy as np
import pytest
from scipy.special import logsumexp

import lidar_ppl as lp
from lidar_ppl._compute.photon_list import PhotonList
from lidar_ppl.inference.evidence.depth_cells import DepthCells
from lidar_ppl.inference.evidence.fisher_scoring import Instrument
from lidar_ppl.inference.evidence.plug_in import LocalGamma, bayes_factors
from lidar_ppl.likelihood.low_rank import LowRank
from tests.reference import BINS, shape_at

IRF = np.array([0.1, 0.25, 0.3, 0.25, 0.1])  # short enough for the taps to hold all of it
TIME, SIZE = np.arange(BINS), (8, 8)


@pytest.mark.parametrize("varied", ["neither", "background", "exposure", "both"])
def test_the_evidence_takes_a_background_and_an_exposure_by_pixel_and_bin(varied):
    rng = np.random.default_rng(0)
    fog, blind = (rng.random(SIZE) * (varied in (name, "both")) for name in ("background", "exposure"))
    shape = np.array([1 + 0 * TIME, 4 * np.exp(-TIME / 24)]), np.array([1 - fog, fog])
    exposure = np.array([1 + 0 * TIME, 0.3 + 0.7 * TIME / BINS]), np.array([1 - blind, blind])
    level, open_ = (np.einsum("kt,krc->rct", *x) for x in (shape, exposure))
    counts = rng.poisson(open_ * (3 * shape_at(40, IRF) + 30 * level / BINS))

    scan = lp.Scan.from_counts(counts, irf=IRF)
    cells = DepthCells.of(scan, instrument := Instrument.of(scan), counts.sum((0, 1)), counts[..., 0].size)
    padding = (0, 0), (0, len(instrument.background) - BINS)
    factors = (LowRank(np.float32(np.pad(x, padding)), np.float32(w)) for x, w in (shape, exposure))
    priors = (LocalGamma(np.float32(3000), np.full(SIZE, x, "f4")) for x in (3, 30))
    evidence = jax.jit(bayes_factors)(PhotonList.of(scan), cells, *priors, *factors)
    found = np.log(evidence.likelihood[..., :BINS]) + evidence.level[..., None]

    returned = 3 * shape_at(TIME, IRF)
    exact = np.sum(counts[..., None, :] * np.log1p(returned * BINS / (30 * level[..., None, :])), -1)
    exact -= open_ @ returned.T
    assert cells.step == 1
    assert abs(found - exact).mean() < 0.1
    assert abs(logsumexp(found, -1) - logsumexp(exact, -1)).max() < 0.3
