"""The choice of a split, its two parts, and their scores."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy import stats

import lidar_ppl as lp
from lidar_ppl.checking.count_laws import CountLaw, count_law, statement_of
from lidar_ppl.checking.scores import program_scores, scene_scores
from lidar_ppl.checking.splits import Split, settled_for_all, split_pulses
from lidar_ppl.distributions import Counts, Scene
from lidar_ppl.fitting import resolve
from tests.checking import programs
from tests.checking.programs import PULSES, SHAPE, first_photon_scan, poisson_scan, with_counts
from tests.reference import BINS, INSTRUMENT

pytestmark = pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")
SHORT = {"warmup": 60, "draws": 60}
OURS = CountLaw()
FIRST_PHOTONS = CountLaw(poisson=False, reads_earlier=True, pulses=PULSES)


def scene_at(flux, scan):
    return Scene.single(PULSES * scan.exposure() * flux, 40.0, PULSES * scan.exposure() * 0.002 * BINS)


by_scene = with_counts(lambda flux, scan: Counts(scene_at(flux.sum(-1) - 0.002 * BINS, scan), scan))


@pytest.mark.parametrize(
    ("program", "law"),
    [
        (programs.poisson, OURS),
        (programs.no_dwell, CountLaw(follows_dwell=False)),
        (programs.first_photons, FIRST_PHOTONS),
        (with_counts(partial(programs.first_photon_law, xp=np)), FIRST_PHOTONS),
        (programs.afterpulses, CountLaw(poisson=False, reads_earlier=True)),
        (programs.overdispersed, CountLaw(poisson=False)),
    ],
    ids=["poisson", "no dwell", "first photons", "in numpy", "afterpulses", "overdispersed"],
)
def test_the_law_of_the_counts_is_read_from_the_program(program, law):
    assert count_law(resolve(program, {}), first_photon_scan()) == law


@pytest.mark.parametrize(
    ("detector", "law", "taken", "why"),
    [
        ({}, OURS, "photons", "are Poisson"),
        ({"pulses": PULSES}, OURS, "pulses", "piled up"),
        ({}, FIRST_PHOTONS, "pulses", "own reads earlier counts"),
        ({"pulses": 2 * PULSES}, FIRST_PHOTONS, "bins", "pulses that are stated differ"),
        ({"pulses": PULSES, "dead_time": "2ns"}, OURS, "bins", "free-running"),
        ({}, CountLaw(poisson=False), "bins", "own are not Poisson"),
        ({}, CountLaw(follows_dwell=False), "bins", "exposure"),
        ({}, CountLaw(poisson=False, by_bin=False), "pixels", "no term for each bin"),
    ],
)
def test_the_first_valid_split_is_taken_and_an_invalid_one_is_refused(detector, law, taken, why):
    scan, laws = settled_for_all(lp.correct(poisson_scan(), **detector)), {"ours": OURS, "own": law}
    split = Split.choose(scan, laws, "auto")
    assert split.name == taken
    assert why in split.reason
    ours, own = (split.parts(x, label == "ours", 0.2, 0) for label, x in laws.items())
    assert np.array_equal(ours.hidden.counts(), own.hidden.counts())
    assert np.array_equal(ours.bins, own.bins)
    if taken != "photons":
        with pytest.raises(lp.InputError, match="cannot hold out photons, since"):
            Split.choose(scan, laws, "photons")


def test_pile_up_that_the_photons_show_rules_thinning_out():
    split = Split.choose(settled_for_all(first_photon_scan((12, 16))), {"one": OURS, "other": OURS}, "auto")
    assert (split.name, split.pulses) == ("pulses", pytest.approx(PULSES, rel=0.1))
    assert split.parts(OURS, True, 0.2, 0).shown.detector
    assert not split.parts(OURS, False, 0.2, 0).shown.detector


def test_parts_by_pulses_are_independent_first_photon_recordings():
    scan, chances = first_photon_scan((60, 80)), programs.first_photon_chances(1.5 * SHAPE + 0.002)
    shown, hidden, _ = split_pulses(scan, PULSES, 0.25, np.random.default_rng(1))
    assert np.array_equal(shown.counts() + hidden.counts(), scan.counts())
    for part, pulses in ((shown, 150), (hidden, 50)):
        np.testing.assert_allclose(PULSES * part.exposure(), pulses)
        for counts, chance in ((part.pixel_photons(), chances.sum()), (part.counts()[..., 40], chances[40])):
            assert counts.mean() == pytest.approx(pulses * chance, rel=0.02)
            assert counts.var() == pytest.approx(pulses * chance * (1 - chance), rel=0.08)

    def correlation(parts):
        return np.corrcoef([x.pixel_photons().ravel() for x in parts])[0, 1]

    assert abs(correlation((shown, hidden))) < 0.05
    assert correlation(scan.split(0.75)) < -0.5


@pytest.mark.parametrize("pulses", [None, PULSES])
def test_held_out_bins_have_their_exact_probability(pulses):
    scan = settled_for_all(lp.correct(first_photon_scan((3, 4)), pulses=pulses))
    shown, hidden, bins = Split.choose(scan, {"ours": OURS}, "bins").parts(OURS, True, 0.25, 0)
    assert bins.sum() == BINS / 4
    assert not shown.counts()[..., bins].any()
    counts, flux = scan.counts(), 1.5 * SHAPE + 0.002
    if pulses:
        exact = stats.binom.logpmf(counts, pulses - counts.cumsum(-1) + counts, -np.expm1(-flux))
    else:
        exact = stats.poisson.logpmf(counts, PULSES * flux)
    exact = exact[..., bins].sum(-1)

    scene = scene_at(1.5, scan)  # A fit's background counts only the photons of the bins that it was shown.
    found = scene_scores([scene.replace(background=0.75 * scene.background)], hidden, bins)
    np.testing.assert_allclose(found[0], exact, atol=0.01)
    statement = statement_of(resolve(programs.poisson, {}), scan.replace(detector=None))
    found = program_scores(statement, [{"flux": np.full((3, 4), 1.5)}], hidden, bins)
    np.testing.assert_allclose(found[0], exact, atol=0.01)


def test_a_program_with_a_scene_is_scored_through_the_detector():
    scan = lp.correct(first_photon_scan((3, 4)), pulses=PULSES)
    counts, request = scan.counts(), resolve(by_scene, {})
    assert count_law(request, scan) == OURS
    exact = stats.binom.logpmf(counts, PULSES - counts.cumsum(-1) + counts, -np.expm1(-1.5 * SHAPE - 0.002))
    statement = statement_of(request, scan.replace(detector=None))
    found = program_scores(statement, [{"flux": np.full((3, 4), 1.5)}], scan)
    np.testing.assert_allclose(found[0], exact.sum(-1), atol=0.01)


@pytest.mark.parametrize(
    ("program", "given", "words"),
    [
        (programs.own_total, {}, "own: .* reads more than the counts of earlier bins"),
        (programs.gaussian, {}, "own gives the counts a density"),
        ("surface", {"options": {"warmup": 100}}, "a dictionary for each model"),
        ("surface", {"options": {"onw": {}}}, "did you mean 'own'"),
        ("surface", {"options": {"own": {"warmup": 100}}}, "own: unknown option"),
        ("surface", {"options": {"own": {"engine": "none"}}}, "own: unknown engine"),
        ("surface", {"split": "pulses"}, "does not know its pulses"),
    ],
)
def test_what_cannot_be_compared_is_refused_before_any_fit(program, given, words):
    with pytest.raises(lp.InputError, match=words):
        lp.compare(poisson_scan(), {"paper": "fast-detection", "own": program}, **given)


@pytest.mark.slow
def test_a_first_photon_program_beats_poisson_counts_on_held_out_pulses():
    models = {"poisson": programs.poisson, "true": programs.first_photons}
    options = {"poisson": SHORT, "true": SHORT | {"chains": 3}}
    table, fits = lp.compare(first_photon_scan(), models, options=options, return_fits=True, progress=False)
    assert (table.index[0], table.attrs["split"]) == ("true", "pulses")
    assert table["elpd_diff"].iloc[1] > 5 * table["dse"].iloc[1]
    assert "held-out pulses" in str(table)
    assert dict(fits["true"]["posterior"].sizes) == {"chain": 3, "draw": 60}
    assert fits["true"]["maps"]["flux"].mean() == pytest.approx(1.5, rel=0.05)


class Afterpulses(lp.models.Model):
    def program(self, scan):
        programs.afterpulses(scan)


@pytest.mark.slow
@pytest.mark.parametrize("has_afterpulses", [True, False])
def test_held_out_bins_tell_whether_there_are_afterpulses(has_afterpulses):
    like = lp.Scan.blank((6, 8, BINS), **INSTRUMENT)
    scan = Afterpulses().simulate(jax.random.key(0), like)[1] if has_afterpulses else poisson_scan()
    models = {"paper": "fast-detection", "afterpulses": Afterpulses()}
    table = lp.compare(scan, models, options={"afterpulses": SHORT}, progress=False)
    assert (table.index[0] == "afterpulses", table.attrs["split"]) == (has_afterpulses, "bins")
    assert table["elpd_diff"].iloc[1] > 3 * table["dse"].iloc[1]


@pytest.mark.slow
def test_held_out_pixels_are_predicted_by_their_neighbours():
    rate = 8 * SHAPE + 0.1
    scan = lp.Scan.from_counts(np.random.default_rng(0).poisson(rate, (12, 16, BINS)), **INSTRUMENT)
    table = lp.compare(scan, ["fast-detection", "surface"], split="pixels", progress=False)
    assert table.index[0] == "surface"
    hidden = Split.choose(scan, {"ours": OURS}, "pixels").parts(OURS, True, 0.2, 0).hidden
    exact = stats.poisson.logpmf(hidden.counts()[hidden.exposure() > 0], rate).sum(-1)
    assert exact.size == 38
    assert 0 < exact.sum() - table.loc["surface", "elpd"] < 1.5 * exact.size


@pytest.mark.slow
def test_a_ranking_that_more_draws_could_change_is_flagged():
    with pytest.warns(lp.FitWarning, match="fast-detection is .* raise draws"):
        lp.compare(poisson_scan((12, 16)), ["fast-detection", "surface"], split="pixels", draws=20)


@pytest.mark.parametrize(
    ("program", "as_recorded"), [(programs.first_photons, True), (programs.poisson, False)]
)
def test_pile_up_is_not_undone_for_a_program_that_states_it(program, as_recorded):
    recorded = first_photon_scan((3, 4))
    statement = statement_of(resolve(program, {}), lp.correct(recorded, pulses=PULSES))
    assert np.array_equal(statement.counts, recorded.counts()) == as_recorded
