"""Draws from a likelihood that reads the counts of earlier bins."""

from functools import partial

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import lidar_ppl as lp
from lidar_ppl.models.request import Program
from tests.checking import programs
from tests.checking.programs import PULSES, SHAPE, first_photon_scan, with_counts
from tests.reference import BINS, INSTRUMENT

pytestmark = pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")
LIKE = lp.Scan.blank((6, 8, BINS), **INSTRUMENT)
KEY = jax.random.key(0)


def test_simulated_first_photons_are_multinomial():
    params, scan = Program(programs.first_photons).simulate(KEY, first_photon_scan())
    chances = programs.first_photon_chances(np.asarray(params["flux"])[..., None] * SHAPE + 0.002)
    for counts, chance in ((scan.pixel_photons(), chances.sum(-1)), (scan.counts(), chances)):
        errors = (counts - PULSES * chance) / np.sqrt(PULSES * chance * (1 - chance))
        assert abs(errors.mean()) < 4 / np.sqrt(errors.size)
        assert errors.std() == pytest.approx(1, abs=0.3 if counts.ndim == 2 else 0.1)


@pytest.mark.parametrize(
    ("program", "words"),
    [
        (programs.own_total, "reads more than the counts of earlier bins"),
        (with_counts(partial(programs.first_photon_law, xp=np)), "with NumPy"),
    ],
)
def test_what_cannot_be_drawn_bin_by_bin_is_refused(program, words):
    with pytest.raises(lp.InputError, match=words):
        Program(program).simulate(KEY, LIKE)


def test_only_a_likelihood_that_reads_no_counts_is_drawn_under_vmap():
    def photons(program):
        return jax.vmap(lambda key: Program(program).simulate(key, LIKE)[1].counts().sum())(KEY[None])

    assert photons(programs.poisson)[0] == pytest.approx(48 * PULSES * (4 / 3 + 0.002 * BINS), rel=0.2)
    with pytest.raises(lp.InputError, match="under jit or vmap"):
        photons(programs.first_photons)


def test_a_program_may_handle_counts_in_numpy_that_its_likelihood_does_not_read():
    def law(flux, scan):
        return dist.Poisson(PULSES * flux * np.ones_like(np.asarray(scan.counts())))

    params, scan = Program(with_counts(law)).simulate(KEY, LIKE)
    assert scan.photons == pytest.approx(PULSES * np.sum(np.asarray(params["flux"]) + 0.002 * BINS), rel=0.04)


def test_a_subclass_with_its_own_program_draws_the_photons_of_its_parent():
    class Restated(lp.models.FastDetection):
        def program(self, scan):
            super().program(scan)

    means = {"signal_photons": 5, "background_photons": 5}
    own, usual = (
        x().with_options(**means).simulate(KEY, LIKE)[1] for x in (Restated, lp.models.FastDetection)
    )
    assert np.array_equal(own.counts(), usual.counts())


@pytest.mark.slow
def test_replicas_lose_their_own_pulses_and_not_those_of_the_fitted_scan():
    scan = first_photon_scan()
    result = lp.fit(scan, programs.first_photons, warmup=60, draws=60, progress=False)
    counts = np.array([x.counts() for x in lp.replicate(result, scan, 10, model=programs.first_photons)])
    assert counts.sum(-1).mean() == pytest.approx(scan.pixel_photons().mean(), rel=0.02)
    # The pulses that fire early are missing later. Draws given the fitted scan's live pulses would be independent.
    early, late = (x - x.mean(0) for x in (counts[..., :40].sum(-1), counts[..., 40:].sum(-1)))
    assert np.corrcoef(early.ravel(), late.ravel())[0, 1] < -0.4
