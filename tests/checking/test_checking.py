import os
import subprocess
import sys
import warnings
from itertools import combinations

import arviz as az
import matplotlib
import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import logsumexp

import lidar_ppl as lp
from lidar_ppl.results.arviz_adapter import rank_models, to_tree
from tests.reference import BINS, INSTRUMENT, histograms, log_evidence, shape_at

pytestmark = pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")
SIZE = (12, 16)


def scan_of(signal, depth, background=10, more=0):
    rng = np.random.default_rng(0)
    counts = histograms(rng, np.full(SIZE, signal), depth, background)
    return lp.Scan.from_counts(counts + rng.poisson(more, counts.shape), **INSTRUMENT)


@pytest.mark.slow
@pytest.mark.parametrize(("second", "best"), [(0, "one"), (15, "two")])
def test_compare_tells_one_return_from_two(second, best):
    models = {
        name: lp.models.MultiReturn(returns=k).with_options(signal_photons=20)
        for name, k in (("one", 1), ("two", 2))
    }
    table = lp.compare(scan_of(20, 30, more=second * shape_at(60)), models, held_out=0.5, progress=False)
    assert table.index[0] == best
    assert table["elpd_diff"].iloc[1] > 2 * table["dse"].iloc[1]


@pytest.mark.long
@pytest.mark.parametrize(("smooth", "best"), [(True, "tied"), (False, "free")])
def test_compare_tells_smooth_depths_from_independent_ones(smooth, best):
    depth = 40.0 if smooth else np.random.default_rng(1).uniform(5, 85, SIZE)
    tied = lp.models.Surface().with_options(
        depth_smoothness=5, jump_odds=0.001, edge_weight=0, signal_photons=5
    )
    free = lp.models.FastDetection().with_options(signal_photons=5)
    table = lp.compare(scan_of(5, depth), {"tied": tied, "free": free}, held_out=0.4, progress=False)
    assert table.index[0] == best


@pytest.mark.slow
def test_the_command_ranks_models(run, tmp_path):
    np.savez(tmp_path / "scan.npz", counts=np.tile(scan_of(4, 30).counts(), (2, 2, 1)), **INSTRUMENT)
    code, out, _ = run(
        "compare",
        tmp_path / "scan.npz",
        "--model",
        "matched-filter",
        "--model",
        "fast-detection:smoothness=0",
    )
    assert code == 0
    assert "fast-detection:smoothness=0, clearly" in out
    assert "20% of the photons are held out" in out
    assert "does not know its pulses" in run("compare", tmp_path / "scan.npz", "--split", "pulses")[2]
    assert run("compare", tmp_path / "scan.npz", "--model", "surface")[0] == 2


@pytest.mark.slow
def test_the_log_likelihood_integrates_a_pixels_own_unknowns_out():
    scan = scan_of(4, 30)
    result = lp.fit(scan, "fast-detection", signal_photons=4, background_photons=10, draws=3, progress=False)
    y = scan.counts()[0, 0].astype(int)
    alone = integrate.quad(
        lambda b: stats.poisson.pmf(y, b / BINS).prod() * np.exp(-b / 10) / 10, 0, 80, epsabs=0
    )[0]
    factor = np.exp(logsumexp(log_evidence(y, (2, 4), (1, 10))[0])) / BINS
    assert result["log_likelihood"]["counts"][0, 0, 0, 0] == pytest.approx(
        np.log(alone * (1 + factor) / 2), abs=0.02
    )


def test_a_bright_pixel_does_not_even_out_the_weights():
    rng = np.random.default_rng(0)
    good = -rng.uniform(5, 10, (10, 10))
    good[0, 0] = -2000
    lead = rng.uniform(0, 28, good.shape)
    table = rank_models({"poor": good - lead, "good": good})
    assert table["weight"].to_dict() == pytest.approx({"good": 1, "poor": 0}, abs=1e-3)
    assert table.loc["poor", ["elpd", "elpd_diff", "dse"]].tolist() == pytest.approx(
        [np.sum(good - lead), lead.sum(), 10 * lead.std()]
    )


@pytest.mark.slow
def test_arviz_is_imported_where_the_home_folder_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()  # nothing can be made below it, even by root
    variables = {name: x for name, x in os.environ.items() if name != "XDG_CACHE_HOME"}
    variables |= {"HOME": str(tmp_path / "file"), "MPLCONFIGDIR": matplotlib.get_cachedir()}
    code = "from lidar_ppl._util.arviz_import import *; import_arviz().rhat; assert 'XDG_CACHE_HOME' not in os.environ"
    subprocess.run([sys.executable, "-c", code], env=variables, check=True)


def left_out(found):
    return found.elpd_i if hasattr(found, "elpd_i") else found.loo_i


@pytest.mark.slow
def test_loo_is_exact_where_pixels_are_independent():
    result = lp.fit(
        scan_of(4, 30), "fast-detection", signal_photons=4, background_photons=10, draws=200, progress=False
    )
    found, exact = az.loo(result, pointwise=True), result["log_likelihood"]["counts"][0, 0].values
    np.testing.assert_allclose(left_out(found), exact, atol=1e-5)
    assert (found.pareto_k < 0.7).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Estimated shape parameter", "ignore::RuntimeWarning:arviz")
def test_loo_works_on_a_sampled_model():
    result = lp.fit(scan_of(3, 30), "spatial-detection", coupling=0.05, progress=False)
    found = az.loo(result, pointwise=True)
    values = result["log_likelihood"]["counts"].values
    unsmoothed = np.log(values[..., 0, 0].size) - logsumexp(-values, (0, 1))
    np.testing.assert_allclose(left_out(found), unsmoothed, atol=0.005)
    assert np.mean(found.pareto_k.values >= 0.7) < 0.1  # on ArviZ 1, ties may leave it undefined


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Estimated shape parameter", "ignore::RuntimeWarning:arviz")
@pytest.mark.filterwarnings("ignore:The inplace keyword")  # ArviZ 0.23, on recent pandas
def test_arviz_compares_only_log_likelihoods_of_one_kind(tmp_path):
    results = []
    for scan in (scan_of(4, 30), lp.correct(scan_of(4, 30), pulses=100)):
        marginal = lp.fit(
            scan, "fast-detection", signal_photons=4, background_photons=10, draws=60, progress=False
        )
        without = to_tree(marginal).drop_nodes("log_likelihood")
        results += [marginal, lp.add_predictive(without, scan, draws=60, progress=False)]
    assert [x["log_likelihood"]["counts"].attrs["kind"] for x in results] == ["marginal", "conditional"] * 2
    for first, second in combinations(results, 2):
        with pytest.raises(ValueError, match="number of observations"):
            az.compare({"first": first, "second": second})

    lp.save(results[3], tmp_path)
    with warnings.catch_warnings(action="ignore"):  # ArviZ remarks on equal models, and on Pareto k
        assert len(az.compare({"fitted": results[3], "stored": lp.load(tmp_path)})) == 2
    assert np.abs(left_out(az.loo(results[3], pointwise=True))[SIZE[0] * SIZE[1] :]).max() < 1e-6


@pytest.mark.parametrize(
    ("more", "words"),
    [
        (0, None),
        (12 * shape_at(75), "second surface"),
        (np.linspace(0, 0.3, BINS), "not flat"),
        (15 * shape_at(34), "shape"),
    ],
    ids=["clean", "second", "slope", "wide"],
)
def test_residuals_name_the_fault(more, words):
    scan = lp.correct(scan_of(30, 30, more=more), background_shape="flat", keep_irf=True)
    found = lp.residuals(lp.fit(scan, "fast-detection", progress=False), scan)
    assert (words in found.findings[0]) if words else not found.findings
    assert len(found.plot().axes) == 4


@pytest.mark.slow
def test_a_learned_background_leaves_no_residual():
    scan = scan_of(30, 30, more=np.linspace(0, 0.3, BINS))
    assert not lp.residuals(lp.fit(scan, "fast-detection", progress=False), scan).findings
