"""The general engine compiles a program once for scans of one shape, and never answers for an earlier one."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import lidar_ppl as lp
from lidar_ppl._compute.reuse import Reusable
from lidar_ppl.measurement.histograms import from_array, with_room
from tests.reference import BINS, INSTRUMENT, IRF, histograms

pytestmark = pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")
SIZE, ONES = (2, 3), np.ones(3000, np.float32)


@pytest.fixture
def compiled():
    """The names of the functions that XLA is asked to compile from here on, whether or not they are on disk."""
    names = []

    def listen(event, seconds, **facts):
        if event.endswith("backend_compile_duration"):
            names.append(facts["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


def test_closures_over_other_arrays_share_their_code(compiled):
    def weighted(weights):
        return Reusable(lambda x: {"sum": jnp.sum(x * weights)})(ONES)["sum"]

    assert weighted(ONES) == 3000
    assert "jit(<lambda>)" in compiled
    compiled.clear()
    assert weighted(2 * ONES) == 6000
    assert compiled == []


@pytest.mark.parametrize(
    "make",
    [
        lambda last: lambda x: x[-1] * last,
        lambda last: lambda x: jax.jit(lambda y: y * np.r_[ONES[1:], last])(x)[-1],
        lambda last: lambda x: jax.pure_callback(lambda y: y * np.float32(last), x[-1], x[-1]),
        lambda last: lambda x: [x * (2 * ONES), x * (3 * ONES)][int(last) - 2][-1],
    ],
    ids=["a number", "an array under jit", "a callback", "another of its arrays"],
)
def test_what_is_built_into_the_code_is_never_stale(make):
    assert [Reusable(make(last))(ONES) for last in (2.0, 3.0)] == [2, 3]


def test_another_of_the_same_arguments_is_not_mistaken_for_the_first():
    assert [Reusable(lambda *x, own=own: x[own] + 1)(1.0, 5.0) for own in (0, 1)] == [2, 6]


def test_room_for_more_photons_changes_none():
    stored = from_array(histograms(np.random.default_rng(0), np.full(SIZE, 20), 40, 5))
    roomy = with_room(stored)
    assert stored.bin.size < roomy.bin.size < 1.5 * stored.bin.size
    assert with_room(roomy).bin.size == roomy.bin.size
    np.testing.assert_array_equal(roomy.entries(np.arange(6)), stored.entries(np.arange(6)))


@pytest.fixture
def uncollected():
    """No collection that happens to run may hide a copy that JAX still holds of an array that was changed in place."""
    gc.disable()
    yield
    gc.enable()


@pytest.mark.slow
def test_a_program_is_compiled_once_and_follows_all_that_it_reads(compiled, uncollected):
    """The posterior of each level is a gamma distribution, to which every array contributes."""
    prior_shape, rng = np.full(SIZE, 50.0), np.random.default_rng(0)

    def define(rate_of=jnp.abs):
        def program(scan):
            scale = scan.exposure() * jnp.max(jnp.asarray(scan.response.values))
            with numpyro.plate_stack("pixel", SIZE):
                shape = prior_shape + jnp.asarray(scan.counts())[..., :10].sum(-1)
                level = numpyro.sample("level", dist.Gamma(shape, rate_of(np.full(SIZE, 0.25))))
                rate = (scale * level)[..., None] * jnp.ones(BINS) / BINS
                numpyro.sample("counts", dist.Poisson(rate).to_event(1), obs=scan.counts())

        return program

    def check(program, photons, dwell, irf, prior_rate=0.25):
        counts = rng.poisson(photons / BINS, (*SIZE, BINS))
        scan = lp.Scan.from_counts(counts, irf=irf, bin_width=1e-10, dwell=np.full(SIZE, dwell))
        compiled.clear()
        maps = lp.fit(scan, program, warmup=60, draws=200, progress=False)["maps"]
        shape = prior_shape + counts[..., :10].sum(-1) + counts.sum(-1)
        rate = prior_rate + dwell * scan.response.values.max()
        np.testing.assert_allclose(maps["level"], shape / rate, rtol=0.03)

    program = define()
    check(program, 200, 2.0, IRF)
    assert "jit(advance)" in compiled
    prior_shape *= 4
    check(program, 500, 0.5, IRF**1.3)
    assert compiled == []
    prior_shape = np.full(SIZE, 900.0)
    check(define(), 100, 3.0, IRF)
    assert compiled == []
    check(define(jnp.sqrt), 100, 3.0, IRF, prior_rate=0.5)
    assert "jit(advance)" in compiled


@pytest.mark.slow
def test_one_of_our_models_learns_from_other_photons_with_the_same_code(compiled):
    def fit(seed, depth, signal):
        counts = histograms(np.random.default_rng(seed), np.full(SIZE, signal), depth, 1)
        scan = lp.Scan.from_counts(counts, **INSTRUMENT)
        result = lp.fit(scan, "fast-detection", engine="general", warmup=60, draws=40, progress=False)
        assert abs(result["maps"]["depth_bin"] - depth).max() < 3
        return lp.learned(result)["signal_photons"]

    first = fit(0, 30, 7)
    compiled.clear()
    assert fit(1, 60, 13) > 1.3 * first
    assert compiled == []
