"""Each prior that the unmixing model takes changes its answer as it should, and sky is no material."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import softmax

import lidar_ppl as lp
from lidar_ppl.fitting import resolve
from lidar_ppl.models import Unmixing
from lidar_ppl.priors import AnomalyField, Gamma, GammaField, Ising, LocalField, PairField, Potts
from tests.reference import BAND_IRFS, BINS, assert_mean, band_histograms, band_shapes

pytestmark = pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")
SPECTRA = np.array([[1, 2, 4.0], [4, 2, 1]])
INSTRUMENT = {"irf": BAND_IRFS, "bin_width": 1e-10, "endmembers": SPECTRA.T}
SIZE, RAMP = (2, 3), np.arange(1.0, 7).reshape(2, 3)
BLANK = lp.Scan.blank((*SIZE, 3, BINS), **INSTRUMENT)
# Anomalies too faint to matter.
PLAIN = {
    "anomalies": AnomalyField(0.1, 0.1, 1.0),
    "anomaly_signal": Gamma(1, 1e-4),
    "gain": 1,
    "depths": None,
}


class Chequered(LocalField):
    radius = 0

    def log_terms(self, image):
        return 1e4 * (image == np.indices(image.shape).sum(0) % 2)


class Rising(PairField):
    def log_pair(self, first, second, axis):
        return -50 * (second - first - 0.5 * axis) ** 2


def plain_params(model):
    """Ones, but with no anomaly."""
    shapes = jax.eval_shape(lambda key: model.draw_prior(key, BLANK), jax.random.key(0))
    params = {name: np.ones(x.shape, x.dtype) for name, x in shapes.items()} | {"depth_bin": 40 + RAMP}
    return params | {"anomaly": ~params["anomaly"], "anomaly_signal": 1e-4 * params["anomaly_signal"]}


def scan_of(abundance, depth, background, seed=0):
    counts = band_histograms(np.random.default_rng(seed), abundance @ SPECTRA, depth, background)
    return lp.Scan.from_counts(counts, **INSTRUMENT)


@pytest.mark.parametrize(
    ("slot", "name", "prior", "log_density"),
    [
        ("abundances", "abundance", Gamma(0.5, RAMP), lambda x: stats.gamma.logpdf(x, 0.5, scale=2 * RAMP)),
        ("abundances", "abundance", dist.Exponential(RAMP), lambda x: -RAMP * x),
        ("abundances", "abundance", dist.Exponential(np.array([1.0, 5])), lambda x: -x[0] - 5 * x[1]),
        (
            "background",
            "background",
            dist.Exponential(RAMP[..., None] * [1, 2, 3]),
            lambda x: -RAMP * x.T.dot([1, 2, 3]).T,
        ),
    ],
)
def test_the_density_has_a_priors_axes_where_they_belong(slot, name, prior, log_density):
    model = Unmixing(**PLAIN | {"abundances": Gamma(1, 1), "background": Gamma(1, 1), slot: prior})
    rng = np.random.default_rng(0)
    params = plain_params(model)
    values = rng.gamma(2, 1, (2, *params[name].shape))
    first, second = jax.jit(jax.vmap(lambda x: model.log_prior(params | {name: x}, BLANK)))(values)
    assert float(first - second) == pytest.approx(
        np.sum(log_density(values[0]) - log_density(values[1])), abs=0.01
    )


def test_presence_is_neutral_when_left_out():
    model = Unmixing(**PLAIN, abundances=Gamma(1, 1), background=dist.Exponential(1.0))
    params = plain_params(model)
    assert "presence" not in params
    density = jax.jit(lambda x: model.log_density(params | x, BLANK))
    usual, whole, holed = (density(x) for x in ({}, {"presence": RAMP > 0}, {"presence": RAMP > 2}))
    assert float(usual) == pytest.approx(float(whole))
    assert float(holed - usual) == pytest.approx(
        2 * SPECTRA.sum(), rel=0.001
    )  # the photons that did not come


@pytest.mark.parametrize(
    ("priors", "tuned"),
    [
        ({"abundances": GammaField(), "background": GammaField(), "depths": Rising(), "sky": True}, True),
        ({"abundances": Gamma(0.2), "background": Gamma(1, RAMP), "depths": None}, True),
        ({"abundances": dist.Dirichlet(np.ones(2))}, False),
        ({"labels": Chequered()}, False),
        ({"labels": dist.Categorical(np.full(4, 0.25))}, False),
        ({"background": dist.HalfNormal(3.0)}, False),
        ({"depths": dist.Uniform(20.0, 50.0)}, False),
        ({"presence": dist.Bernoulli(0.2), "sky": True}, False),
    ],
)
def test_what_the_solver_cannot_take_goes_to_the_general_engine(priors, tuned):
    chosen = resolve(Unmixing(**priors), {})
    chosen.check(BLANK)
    assert chosen.engine.name == "solver" if tuned else f"given as {next(iter(priors))}" in chosen.reason


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"abundances": dist.Dirichlet(np.ones(3))}, "2 materials"),
        ({"abundances": dist.Normal(1.0)}, "allows negative values"),
        ({"abundances": dist.Poisson(1.0)}, "continuous"),
        ({"abundances": Gamma(1, np.ones((4, 4)))}, "2 x 3 pixels"),
        ({"abundances": Gamma(1), "regions": 3}, "no use for regions"),
        ({"abundances": Gamma(1), "labels": Potts(neighbours=4)}, "no use for labels"),
        ({"abundances": Gamma(1), "texture": GammaField(5.0)}, "no use for texture"),
        ({"labels": dist.Categorical(np.full(4, 0.25)), "regions": 3}, "has 4; drop regions"),
        ({"background": dist.Exponential(np.ones(5))}, "3 bands"),
        ({"background": GammaField(layers=3)}, "one image"),
        ({"background": dist.Exponential(1.0), "ambient": False}, "no use for the prior of background"),
        ({"presence": Ising(0.2)}, "set sky=true"),
        ({"presence": dist.Poisson(1.0), "sky": True}, "presence puts"),
    ],
)
def test_what_has_no_meaning_is_refused(priors, message):
    with pytest.raises(lp.InputError, match=message):
        lp.fit(BLANK, Unmixing(**priors))


@pytest.mark.slow
def test_distributions_that_differ_by_pixel_give_the_exact_posterior():
    """Those of background and depth are narrow, and that of depth is off the peak."""
    concentration = np.stack([RAMP / 2, np.full(SIZE, 0.8)], -1)
    scan, share = (
        scan_of(np.full((*SIZE, 2), 0.5), np.full(SIZE, 40), RAMP[..., None]),
        np.arange(0.0005, 1, 0.001),
    )
    rates = (np.c_[share, 1 - share] @ SPECTRA)[..., None] * band_shapes(42.0) + (RAMP / BINS)[
        ..., None, None, None
    ]
    log_weight = np.sum(scan.counts()[:, :, None] * np.log(rates) - rates, (3, 4))
    chance = np.diff(stats.beta.cdf(np.linspace(0, 1, 1001), concentration[..., :1], 0.8))
    model = Unmixing(
        **PLAIN | {"depths": dist.Uniform(41.99, 42.01)},
        background=dist.Uniform(0.999 * RAMP, 1.001 * RAMP),
        abundances=dist.Dirichlet(concentration),
    )
    result = lp.fit(scan, model, chains=8, warmup=50, draws=300, progress=False)
    drawn = result["posterior_fields"]["abundance"].values
    assert_mean(drawn[..., 0].mean(1), softmax(log_weight + np.log(chance), -1) @ share, sigmas=6)
    np.testing.assert_allclose(result["maps"]["background"], 3 * RAMP, rtol=0.002)
    np.testing.assert_allclose(result["maps"]["depth_bin"], np.full(SIZE, 42), atol=0.01)
    assert "general engine" in result.attrs["notes"]


@pytest.mark.long
def test_a_users_labels_and_presence_decide_which_pixels_share_a_material():
    """The first row is too dark to tell its materials, and the prior rules out a surface in its last pixel."""
    kind = np.indices(SIZE).sum(0) % 2
    dwell = np.array([[1e-3], [30]]) * np.ones(SIZE)
    scan = scan_of(dwell[..., None] * np.eye(2)[kind], np.full(SIZE, 40), dwell[..., None]).replace(
        dwell=dwell
    )
    presence = dist.Bernoulli(jnp.where(RAMP == 3, 1e-6, 1 - 1e-6))
    model = Unmixing(
        Chequered(),
        GammaField(100.0),
        background=Gamma(1, 1),
        regions=2,
        sky=True,
        presence=presence,
        **PLAIN,
    )
    found = lp.fit(scan, model, warmup=150, draws=50, progress=False)["maps"]["abundance"].values
    np.testing.assert_allclose(found, np.eye(2)[kind] * (RAMP != 3)[..., None], atol=0.25)


@pytest.mark.long
def test_the_solver_takes_smooth_abundances_and_sunlight_a_users_depths_and_sky():
    col = np.broadcast_to(np.arange(12), (10, 12))
    there, unit = col < 8, BLANK.response.equivalent_width
    depth, abundance = 20 + 0.5 * unit * col, there[..., None] * np.array([1.5, 0.5])
    scan = scan_of(abundance, depth, np.full((10, 12, 3), 4.0))
    model = Unmixing(depths=Rising(), background=GammaField(), abundances=GammaField(), sky=True)
    model = model.replace(anomalies=PLAIN["anomalies"], anomaly_signal=PLAIN["anomaly_signal"])
    result = lp.fit(scan, model, thinning=2, progress=False)
    maps = {name: x.values for name, x in result["maps"].data_vars.items()}

    def error(name, truth):
        return np.sqrt(np.mean((maps[name] - truth)[there] ** 2))

    assert np.mean(maps["detected"] != there) < 0.02
    assert maps["abundance"][~there].mean() < 0.01
    assert maps["main_probability"][~there].mean() < 0.01
    # A pixel by itself errs by about 0.6 in abundance, by √12 in background and by 0.7 bins.
    assert error("abundance", abundance) < 0.3
    assert error("background", 12) < 1.5
    assert error("depth_bin", depth) < 0.35
    assert abs(maps["depth_bin"] - depth)[~there].mean() < 1  # where only the prior speaks
    assert {"abundances.smoothness", "background.smoothness", "presence_coupling"} <= set(lp.learned(result))
    model.with_options(**lp.learned(result)).require_hyperparameters(scan)
