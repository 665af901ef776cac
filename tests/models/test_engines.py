"""Each tuned solver agrees with the general engine, and leaves to it, or refuses, what it cannot honour."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest

import lidar_ppl as lp
from lidar_ppl.fitting import resolve
from lidar_ppl.models import Classification, FastDetection, MultiReturn, SpatialDetection, Surface, Unmixing
from lidar_ppl.models.catalogue import ENTRIES
from lidar_ppl.priors import (
    AnomalyField,
    DepthField,
    Gamma,
    GammaField,
    HierarchicalGamma,
    Ising,
    PairField,
    Potts,
)
from tests.reference import BAND_IRFS, INSTRUMENT, assert_mean, band_histograms, histograms

pytestmark = pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")
RNG, SPECTRA = np.random.default_rng(0), np.array([[1, 2, 4.0], [4, 2, 1]])
SCAN = lp.Scan.from_counts(
    histograms(RNG, [[5, 3, 0], [4, 2, 0]], [[40, 42, 0], [70, 41, 0]], 6), **INSTRUMENT
)
BANDS = lp.Scan.from_counts(
    band_histograms(RNG, SPECTRA[[[0, 0, 1], [0, 1, 1]]] * 0.7, np.full((2, 3), 40), np.ones(3)),
    **INSTRUMENT
    | {"irf": BAND_IRFS, "endmembers": SPECTRA.T, "classes": lp.Classes.of(5 + 0 * SPECTRA, 7 / SPECTRA)},
)
MANY = {"chains": 12, "warmup": 200, "draws": 1500}


def fit(model, **options):
    return lp.fit(
        BANDS if resolve(model, {}).name in ("unmixing", "classification") else SCAN,
        model,
        progress=False,
        **options,
    )


def by_chain(result, name):
    """A depth counts by its distance from the middle of the window, and not at all where there is no surface."""
    draws = np.float64(result["posterior_fields"][name].values)
    return np.nan_to_num(abs(draws - 41) if name.endswith("_bin") else draws).mean(1)


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "names"),
    [
        (
            SpatialDetection(Ising(0.1), HierarchicalGamma(4.0, 2.0), GammaField(3.0, 6.0)),
            ("presence", "signal", "background", "depth_bin"),
        ),
        (
            MultiReturn(Gamma(2, 4), Gamma(1, 6), max_returns=2),
            ("n_returns", "background", "return_bin", "return_signal"),
        ),
        (
            Unmixing(
                Potts(0.1),
                GammaField(4.0),
                AnomalyField(0.1, 0.1, 0.9),
                Gamma(1, 2),
                DepthField(1.0, 0.3),
                Gamma(1, 1),
                regions=1,
                thinning=1,
            ),
            ("abundance", "depth_bin"),
        ),
    ],
    ids=lambda x: getattr(x, "name", ""),
)
def test_a_tuned_sampler_agrees_with_the_general_engine(model, names):
    tuned, general = (fit(model, engine=engine, **MANY) for engine in ("auto", "general"))
    for name in names:
        assert_mean(by_chain(tuned, name) - by_chain(general, name), 0, sigmas=5.5)
    assert set(tuned["maps"]) - set(general["maps"]) <= {"log_bayes_factor"}
    assert len(lp.overview(general).axes) > 5
    assert lp.replicate(general, BANDS if model.takes_bands else SCAN)[0].photons > 20


@pytest.mark.long
def test_fast_detection_agrees_with_the_general_engine():
    """The solver's depths are whole bins and the program's continuous, which moves a probability by up to 0.01."""
    model = FastDetection(Gamma(2, 4), Gamma(1, 6), presence_probability=0.3)
    exact, general = fit(model)["maps"], fit(model, engine="general", **MANY)
    presence = by_chain(general, "presence")
    assert (abs(presence.mean(0) - exact["presence"]) < 0.01 + 4.5 * presence.std(0) / np.sqrt(12)).all()
    assert_mean(by_chain(general, "background"), exact["background"].values)
    sure = exact["depth_confidence"].values > 0.9
    np.testing.assert_allclose(
        general["maps"]["depth_bin"].values[sure], exact["depth_bin"].values[sure], atol=0.2
    )


@pytest.mark.long
def test_classification_agrees_with_the_general_engine():
    """With the same allowance for whole bins."""
    model = Classification(Potts(0.1), Gamma(1, 1), class_probabilities=[3, 1, 2])
    tuned, general = fit(model, draws=2000)["maps"], fit(model, engine="general", **MANY)
    drawn = (general["posterior_fields"]["label"].values[..., None] == np.arange(3)).mean(1)
    assert (abs(drawn.mean(0) - tuned["label_probability"]) < 0.015 + 4.5 * drawn.std(0) / np.sqrt(12)).all()
    assert lp.replicate(general, BANDS)[0].photons > 20


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "names"),
    [
        ("classification", ("label",)),
    ],
)
def test_the_engines_agree_under_the_default_priors(model, names):
    """With the hyperparameters that the tuned solver learns. Chains that stuck would agree within their wide errors."""
    tuned = fit(model, **MANY)
    general = fit(model, engine="general", **MANY, **lp.learned(tuned))
    for name in names:
        gap = by_chain(tuned, name) - by_chain(general, name)
        assert_mean(gap, 0, sigmas=5.5)
        assert (gap.std(0) <= 0.5 * np.nanstd(tuned["posterior_fields"][name].values, (0, 1)) + 0.01).all()


class Ramp(DepthField):
    def log_pair(self, first, second, axis):
        return -20 * (second - first - 0.3) ** 2


class Loose(DepthField):
    def log_pair(self, first, second, axis):
        return -0.01 * (second - first) ** 2


class Tapering(DepthField):
    def log_pair(self, first, second, axis):
        return -first * abs(second - first)


class Rare(Ising):
    def log_density(self, state):
        return super().log_density(state) - 50.0 * state.sum()


class Biased(Potts):
    def log_density(self, state):
        return super().log_density(state) - 5.0 * jnp.sum(state == 1)


class Narrow(Gamma):
    def log_density(self, photons):
        return -50 * jnp.sum((photons - 9) ** 2)


class Centred(PairField):
    def log_pair(self, first, second, axis):
        return -abs(first - second - jnp.mean(first - second))


class Renamed(Ising):
    pass


class Sceptic(SpatialDetection):
    def log_prior(self, params, scan):
        return super().log_prior(params, scan) - 50.0 * params["presence"].sum()


class Dimmed(FastDetection):
    def scene(self, params, scan):
        return super().scene(params | {"signal": params["signal"] / 2}, scan)


class Tilted(FastDetection):
    def program(self, scan):
        numpyro.factor("tilt", 1.0)
        super().program(scan)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (Surface(depths=Ramp()), None),
        (Surface(depths=Loose()), "Loose, given as depths, often takes steps of more than"),
        (Surface(depths=Tapering()), "Tapering, given as depths, depends on the depth itself"),
        (Surface(labels=Rare()), "Rare, given as labels, overrides log_density"),
        (MultiReturn(background=Narrow(1)), "Narrow, given as background, overrides log_density"),
        (Unmixing(labels=Biased()), "Biased, given as labels"),
        (Dimmed(), "Dimmed overrides scene"),
        (Tilted(), "Tilted overrides program"),
        (Surface(labels=Renamed()), None),
        (Unmixing(depths=Ramp()), None),
    ],
)
def test_the_engine_follows_from_what_the_priors_offer(model, reason):
    chosen = resolve(model, {})
    assert reason in chosen.reason if reason else chosen.engine.name == "solver"


def test_an_option_that_the_tuned_sampler_cannot_honour_sends_the_model_on():
    model = Surface(signal=lp.priors.GammaField())
    assert resolve(model, {}).engine.name == "sampler"
    assert resolve(model, {"background_spread": 0.3}).engine.name == "general"
    assert resolve(model, {"engine": "general"}).engine.name == "general"


@pytest.mark.parametrize("name", ENTRIES)
def test_a_models_engines_run_from_its_own_solver_to_the_general_engine(name):
    kind, engines, _ = ENTRIES[name]
    assert [x.name for x in engines] in (["solver", "general"], ["solver", "sampler", "general"])
    assert engines[0].obstacle(kind()) is None
    request = pickle.loads(pickle.dumps(resolve(name, {"engine": "general", "chains": 3})))
    assert (request.engine, request.settings()["chains"], type(request.model)) == (engines[-1], 3, kind)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (Sceptic(), {}, "Sceptic overrides log_prior"),
        (Surface(labels=Rare()), {}, "site 'presence' cannot take this Rare"),
        (Classification(labels=Biased()), {}, "site 'label' cannot take this Biased"),
        (
            SpatialDetection(signal=Gamma(2, 4), background=Gamma(1, 6), depths=Centred()),
            {},
            "cannot take this Centred",
        ),
        (Classification(labels=Potts(classes=7)), {}, "7 labels, since there are 3"),
        (Classification(labels=Biased(), spatial=False), {}, "no use for the prior of labels"),
        (Unmixing(depths=Ramp(), smooth_depth=False), {}, "no use for the prior of depths"),
        (Unmixing(depths=DepthField(edge_weight=1)), {}, "edge_weight"),
        (Unmixing(texture=GammaField(layers=5)), {}, "5 layers"),
        (
            Unmixing(labels=Biased()),
            {"kernel": "hmc"},
            "kernel=hmc steers the tuned solver alone, and Biased",
        ),
        (Surface(depths=Ramp()), {"edge_weight": 1}, "no jumps for edge_weight to raise"),
        ("fast-detection", {"engine": "general", "depth": "plug-in"}, "depth=plug-in steers"),
        ("surface", {"engine": "fastest"}, "unknown engine"),
        (lp.models.Model(), {}, "states no model"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(model, options, message):
    with pytest.raises(lp.InputError, match=message):
        fit(model, **options)


@pytest.mark.slow
def test_a_subclass_of_a_prior_takes_effect_with_a_note():
    result = fit(Surface(Ising(0.1), Ramp(), Gamma(2, 4), Narrow(1, 6)), warmup=100, draws=100)
    np.testing.assert_allclose(result["maps"]["background"], np.full((2, 3), 9), atol=0.1)
    steps = np.diff(result["posterior_fields"]["depth_bin"]) / SCAN.response.equivalent_width
    assert np.nanmean(steps) == pytest.approx(0.3, abs=0.1)
    assert "so the general engine fits it" in result.attrs["notes"]


@pytest.mark.long
def test_the_general_engine_learns_a_models_options():
    known = Surface(Ising(0.1), DepthField(2.0, 0.05, 0), Gamma(2, 12), Gamma(1, 5))
    _, scan = known.simulate(jax.random.key(0), lp.Scan.blank((24, 26, SCAN.bins), **INSTRUMENT))
    unknown = known.with_options(signal_photons=None, background_photons=None, coupling=None)
    found = lp.learned(lp.fit(scan, unknown, engine="general", draws=20, progress=False))
    assert found == pytest.approx({"signal_photons": 12, "background_photons": 5, "coupling": 0.1}, rel=0.25)


@pytest.mark.long
def test_the_mean_of_the_texture_takes_effect():
    """With no photons and no dwell the posterior is the prior, whose abundances grow with that mean."""
    dark = lp.Scan.blank(
        BANDS.shape, irf=BAND_IRFS, bin_width=1e-10, endmembers=SPECTRA.T, dwell=np.full((2, 3), 1e-9)
    )
    options = {
        "regions": 1,
        "abundance_smoothness": 50,
        "chains": 4,
        "draws": 500,
        "thinning": 1,
        "progress": False,
    }
    usual, raised = (
        np.log(
            lp.fit(dark, Unmixing(texture=GammaField(mean=x)), **options)["posterior_fields"][
                "abundance"
            ].quantile(0.9)
        )
        for x in (None, 50.0)
    )
    assert float(raised - usual) == pytest.approx(np.log(50), abs=1)


def test_a_draw_never_ignores_a_factor():
    with pytest.raises(lp.InputError, match="would ignore the factor 'tilt'"):
        Tilted(Gamma(2, 4), Gamma(1, 6)).simulate(jax.random.key(0), SCAN)


def test_the_density_follows_a_subclass_and_stays_sparse(monkeypatch):
    plain, narrow = FastDetection(Gamma(2, 4), Gamma(1, 6)), FastDetection(Narrow(2, 4), Gamma(1, 6))
    params = plain.draw_prior(jax.random.key(0), SCAN)
    monkeypatch.setattr(lp.Scan, "counts", lambda _: pytest.fail("the counts were made dense"))
    change = narrow.signal.log_density(params["signal"]) - plain.signal.log_density(params["signal"])
    with numpyro.handlers.trace() as outer:
        assert float(narrow.log_density(params, SCAN) - plain.log_density(params, SCAN)) == pytest.approx(
            float(change), rel=1e-4
        )
    assert not outer


def test_a_program_works_under_numpyros_own_handlers():
    model = SpatialDetection(Ising(0.1), HierarchicalGamma(4.0, 2.0), GammaField(3.0, 6.0))
    hidden = numpyro.handlers.block(
        numpyro.handlers.seed(model.program, jax.random.PRNGKey(0)), lambda site: site["name"] == "signal"
    )
    sites = numpyro.handlers.trace(hidden).get_trace(SCAN)
    assert np.array_equal(sites["counts"]["value"], SCAN.counts())
    assert "signal" not in sites
    assert pickle.dumps([site.get("infer") for site in sites.values()])


def test_the_density_takes_a_probability_for_a_presence():
    model = FastDetection(Gamma(2, 4), Gamma(1, 6), presence_probability=0.2)
    params = model.draw_prior(jax.random.key(0), SCAN)
    none, half, full = (
        float(model.log_prior(params | {"presence": np.full((2, 3), x)}, SCAN)) for x in (0, 0.5, 1)
    )
    assert half == pytest.approx((none + full) / 2)
