import json

import numpy as np
import pytest

import lidar_ppl as lp
from lidar_ppl._util.findings import names_in
from lidar_ppl.inference.mmle import Learned, Outcome
from lidar_ppl.likelihood.poisson import Scene
from lidar_ppl.plotting.account import findings
from lidar_ppl.results.arviz_adapter import to_tree
from lidar_ppl.results.diagnostics import from_mmle
from lidar_ppl.results.goodness import assessment
from lidar_ppl.results.goodness.assessment import assess, too_few_photons
from lidar_ppl.results.goodness.patches import Patches
from lidar_ppl.results.posterior import Posterior
from lidar_ppl.results.unmeasured import without_guesses
from tests.reference import BINS, INSTRUMENT, histograms, shape_at

SIZE, TIME = (24, 24), np.arange(256)
COL = np.indices(SIZE)[1][..., None]
IRF = lp.Response.gaussian(4.7)


def pulse(depth, response=IRF):
    return np.interp(
        TIME - depth, np.arange(response.values.shape[1]) - response.peak, response.values[0], 0, 0
    )


def held_against(signal, counts):
    """The true first return stands for the fit, so that nothing is compiled."""
    scan = lp.Scan.from_counts(counts, irf=IRF, bin_width="50ps")
    scene = Scene(np.full((*SIZE, 1, 1), signal), np.full((*SIZE, 1), 60.3), np.ones((*SIZE, 1)))
    return assess(scene, scan, np.inf, False, False)


def poisson(rate):
    return np.random.default_rng(0).poisson(np.broadcast_to(rate, (*SIZE, TIME.size)))


def first_photons(flux):
    first = np.exp(flux - flux.cumsum(-1)) - np.exp(-flux.cumsum(-1))
    return np.random.default_rng(0).multinomial(500, np.dstack([first, 1 - first.sum(-1)]))[..., :-1]


CASES = {
    "sound": (30, lambda: poisson(30 * pulse(60.3) + 0.1), []),
    "sound and bright": (1e6, lambda: poisson(1e6 * pulse(60.3) + 100), []),
    "slight ripple": (1e4, lambda: poisson(1e4 * pulse(60.3) + 1e3 * (1 + 0.03 * np.sin(TIME / 20))), []),
    "faint second": (1e4, lambda: poisson(1e4 * pulse(60.3) + 300 * pulse(150) + 10), ["second-surface"]),
    "second": (6, lambda: poisson(6 * pulse(60.3) + 4 * pulse(150) + 0.05), ["second-surface"]),
    "wide": (50, lambda: poisson(50 * pulse(60.3, lp.Response.gaussian(7)) + 0.05), ["response"]),
    "first photon": (30, lambda: first_photons(0.1 * pulse(60.3) + (0.2 + COL / 12) / 256), ["pile-up"]),
    "dead time": (300, lambda: poisson(300 * pulse(60.3) + 1 - 0.5 * (abs(TIME - 90) < 30)), ["pile-up"]),
    "plume": (
        10,
        lambda: poisson(10 * pulse(60.3) + 0.05 + (COL < 12) * np.exp(-0.5 * ((TIME - 160) / 25) ** 2)),
        ["background"],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_fault_is_named_by_its_cause_and_only_if_it_is_large(name):
    signal, counts, expected = CASES[name]
    assert names_in(held_against(signal, counts()).findings) == expected


def test_the_map_shows_where_and_how_much_the_model_misfits():
    misfit = held_against(30, poisson(30 * pulse(60.3) + (COL < 12) * 20 * pulse(150) + 10 / 256)).misfit
    assert misfit[:, :12].mean() == pytest.approx(20 / 60, abs=0.05)
    assert misfit[:, 12:].mean() < 0.01


def test_the_factor_grows_with_the_root_of_the_photons_unless_the_intervals_include_the_error(monkeypatch):
    def factor(signal, systematic):
        monkeypatch.setattr(assessment, "shape_error", lambda *_: systematic)
        (said,) = held_against(signal, poisson(signal * pulse(60.3, lp.Response.gaussian(6)) + 0.1)).findings
        return float(said.partition("up to ")[2].partition(";")[0])

    assert factor(1e5, 0) / factor(1e3, 0) == pytest.approx(10, rel=0.2)
    assert factor(1e5, 0.3) / factor(1e3, 0.3) == pytest.approx(1, rel=0.2)


@pytest.mark.parametrize("size", [(1, 1), (1, 50), (50, 1), (2, 7), (13, 17)])
def test_patches_can_cover_each_pixel_once(size):
    patches = Patches.covering(*size, np.inf)
    assert sorted(patches.pixels[patches.inside]) == list(range(size[0] * size[1]))
    owner = patches.as_image(np.arange(len(patches.pixels))).ravel()
    assert (owner[patches.pixels] == np.arange(len(patches.pixels))[:, None]).all()


@pytest.mark.parametrize(
    ("presence", "confidence", "found"), [(0.55, 1, True), (1, 0.3, True), (0.95, 0.9, False)]
)
def test_an_open_posterior_is_too_few_photons(presence, confidence, found):
    maps = {"presence": np.full(SIZE, presence), "depth_confidence": np.full(SIZE, confidence)}
    said = too_few_photons(maps | {"detected": np.ones(SIZE, bool)}, lp.Scan.blank((*SIZE, 8)))
    assert bool(said) == found


def scan_of(more=0, **instrument):
    rng = np.random.default_rng(0)
    counts = histograms(rng, np.full((12, 16), 30), 30, 10)
    counts = (counts + rng.poisson(more, counts.shape)) * np.int64(instrument.get("dwell", np.ones(1)))[
        ..., None
    ]
    return lp.correct(lp.Scan.from_counts(counts, **INSTRUMENT, **instrument), background_shape="flat")


def test_a_finding_is_raised_stored_printed_and_drawn():
    with pytest.warns(lp.FitWarning, match="second-surface: .*--model layers"):
        result = lp.fit(scan_of(12 * shape_at(75)), "fast-detection", progress=False)
    assert json.loads(result.attrs["findings"]) == ["second-surface"]
    assert dict(findings(to_tree(result)))["Trust"].startswith("do not rely")
    assert "Misfit" in [axes.get_title() for axes in lp.overview(result).axes]


def test_the_trust_line_counts_doubt_about_presence_and_is_not_the_matched_filters():
    tree = to_tree(lp.fit(scan_of(), "fast-detection", progress=False))
    tree["maps"]["presence"].values[:] = 0.6
    assert "60% of these" in dict(findings(tree))["Trust"]
    assert "Trust" not in dict(findings(to_tree(lp.fit(scan_of(), "matched-filter", progress=False))))


def test_a_dead_pixel_is_no_point_without_a_prior_on_depths():
    dwell = np.ones((12, 16))
    dwell[5, 5] = 0
    maps = lp.fit(scan_of(dwell=dwell), "fast-detection", progress=False)["maps"]
    np.testing.assert_array_equal(maps["detected"], dwell > 0)


def test_a_spatial_prior_fills_only_the_pixels_whose_depth_it_fixes():
    scan = lp.Scan.blank((1, 3, BINS), dwell=[[0, 0, 1]])
    maps = {"detected": np.ones((1, 3), bool), "depth_confidence": np.array([[0.9, 0.2, 0.2]])}
    assert without_guesses(maps, scan, True)["detected"].tolist() == [[True, False, True]]


@pytest.mark.parametrize(("presence", "warned"), [(0.9999, False), (0.8, True)])
def test_a_drift_is_a_warning_only_if_it_can_change_the_maps(presence, warned):
    path = "labels.coupling"
    learned = Learned({}, {path: np.ones(4)}, {path: Outcome(0.3, "moving", "")})
    posterior = Posterior({"presence": np.full(SIZE, presence)}, {})
    assert bool(from_mmle(posterior, learned, {path: "coupling"}, "raise warmup").warnings) == warned


@pytest.mark.parametrize(("stretch", "expected"), [(1, []), (1.6, ["response"])])
def test_bands_keep_their_own_delays_and_brightness(stretch, expected):
    def bands(time, stretch):
        shapes = np.exp(-0.5 * ((time - np.c_[[0, 4, 9]]) / (stretch * np.c_[[2, 2.5, 3]])) ** 2)
        return shapes / shapes.sum(1, keepdims=True)

    rate = np.c_[[10, 100, 40]] * bands(TIME - 60, stretch) + 0.02
    counts = np.random.default_rng(0).poisson(rate, (*SIZE, *rate.shape))
    scan = lp.Scan.from_counts(counts, irf=bands(np.arange(-15, 30), 1), bin_width="50ps")
    evenly = Scene(np.full((*SIZE, 3, 1), 50.0), np.full((*SIZE, 1), 60.0), np.ones((*SIZE, 3)))
    assert names_in(assess(evenly, scan, np.inf, False, False).findings) == expected


@pytest.mark.parametrize(("layers", "expected"), [(1, ["second-surface"]), (2, [])])
def test_a_fitted_second_layer_is_no_finding(layers, expected):
    scan = lp.Scan.from_counts(poisson(20 * (pulse(60.3) + pulse(150)) + 0.05), irf=IRF, bin_width="50ps")
    depth = np.broadcast_to([60.3, 150][:layers], (*SIZE, layers))
    scene = Scene(np.full((*SIZE, 1, layers), 20.0), depth, np.ones((*SIZE, 1)))
    assert names_in(assess(scene, scan, np.inf, True, False).findings) == expected


def test_a_window_that_the_return_fills_keeps_the_fits_background():
    scan = lp.Scan.from_counts(poisson(500 * pulse(8) + 50)[..., :16], irf=IRF, bin_width="50ps")
    scene = Scene(np.full((*SIZE, 1, 1), 500.0), np.full((*SIZE, 1), 8.0), np.full((*SIZE, 1), 800.0))
    assert not assess(scene, scan, np.inf, False, False).findings
