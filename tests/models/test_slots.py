"""Each model answers to the prior in each of its slots."""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import lidar_ppl as lp
from lidar_ppl.models import Classification, FastDetection, MultiReturn, SpatialDetection, Surface
from lidar_ppl.priors import DepthField, Gamma, GammaField, Ising, LocalField, SecondOrderField
from tests.reference import BINS, INSTRUMENT, IRF, histograms

pytestmark = pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")
ROOT, SIZE = Path(__file__).parents[2], (5, 6)
ROW, SHORT = np.indices(SIZE)[0], {"warmup": 100, "draws": 300, "progress": False}
MODELS = [Surface, FastDetection, SpatialDetection, MultiReturn, Classification]
BANDS = INSTRUMENT | {"classes": lp.Classes.of([[4] * 3], [[2] * 3])}


def scan_of(kind, counts):
    """For the model with bands, the same photons split among three."""
    if not kind.takes_bands:
        return lp.Scan.from_counts(counts, **INSTRUMENT)
    dealt = np.random.default_rng(0).multinomial(counts, [1 / 3] * 3)
    return lp.Scan.from_counts(np.moveaxis(dealt, -1, -2), **BANDS)


def model_of(kind, **priors):
    """Classes state their own signals."""
    own = {"max_returns": 1} if kind is MultiReturn else {}
    return kind(**{name: x for name, x in priors.items() if name in vars(kind())}, **own)


@pytest.mark.slow
@pytest.mark.parametrize("kind", MODELS)
def test_a_distribution_in_each_slot_moves_its_own_pixels(kind):
    """All pixels have the same two piles of photons. Row 0 has wide priors, and each other row one narrow prior."""
    counts = np.bincount([29, 30, 30, 31, 69, 70, 70, 71, 5, 50], minlength=BINS)
    priors = {
        "labels": dist.Bernoulli(np.where(ROW == 1, 1e-7, 0.5)),
        "depths": dist.Uniform(np.where(ROW == 2, 60.0, 10.0), np.where(ROW == 2, 90.0, 50.0)),
        "signal": dist.LogNormal(np.log(np.where(ROW == 3, 8, 4)), np.where(ROW == 3, 0.1, 0.7)),
        "background": dist.LogNormal(np.log(np.where(ROW == 4, 1, 5) / (1 + 2 * kind.takes_bands)), 0.2),
    }
    result = lp.fit(scan_of(kind, np.tile(counts, (*SIZE, 1))), model_of(kind, **priors), **SHORT)
    rows = {name: x.values.mean(1) for name, x in result["maps"].data_vars.items() if x.ndim == 2}
    assert "general engine" not in result.attrs["notes"]
    assert rows["presence"][0] > 0.9 > 0.1 > rows["presence"][1]
    np.testing.assert_allclose(rows["depth_bin"][[0, 2]], [30, 70], atol=1.5)
    assert kind.takes_bands or rows["signal"][0] < 5 < 7 < rows["signal"][3] < 8.5
    assert rows["background"][4] < 1.6 < 4.5 < rows["background"][0]


@pytest.mark.long
@pytest.mark.parametrize("kind", MODELS)
def test_a_field_in_each_slot_ties_the_pixels(kind):
    counts = histograms(np.random.default_rng(0), np.full(SIZE, 6), 40, 9)
    counts[2, 3] = np.bincount([80, 80, 81, 10, 20, 60], minlength=BINS)  # by itself, a surface elsewhere
    counts[1, 1] = np.bincount([10, 20, 60], minlength=BINS)  # and none
    priors = {
        "labels": Ising(0.8),
        "depths": DepthField(8.0, 1e-6, 0.0),
        "signal": GammaField(200.0, 6.0),
        "background": GammaField(200.0, 9 / (1 + 2 * kind.takes_bands)),
    }
    result = lp.fit(scan_of(kind, counts), model_of(kind, **priors), **SHORT)
    maps = result["maps"]
    assert "Gibbs sampler" in result.attrs["notes"]
    assert maps["presence"].min() > 0.6
    assert abs(maps["depth_bin"] - 40).max() < 1  # a pixel's own errs by 0.8 on average
    assert maps["background"].std() < 0.6  # and here by 3
    assert kind.takes_bands or maps["signal"].std() < 0.5


@pytest.mark.long
def test_several_returns_take_a_gamma_field_and_a_prior_on_their_number():
    counts = histograms(np.random.default_rng(0), np.full(SIZE, 0), 40, 9)
    model = MultiReturn(
        Gamma(2, 0.01),
        GammaField(200.0, 9.0),
        max_returns=3,
        labels=dist.Binomial(3, np.where(ROW < 2, 0.2, 0.7)),
    )
    maps = lp.fit(lp.Scan.from_counts(counts, **INSTRUMENT), model, progress=False)["maps"]
    mean = maps["n_returns_probability"].values @ np.arange(4)  # returns this faint follow their prior
    np.testing.assert_allclose([mean[:2].mean(), mean[2:].mean()], [0.6, 2.1], atol=0.06)
    assert maps["background"].std() < 0.6


class Level(LocalField):
    """Pulls each value toward the mean of its four neighbours."""

    stiffness: float = 1.0

    def log_terms(self, image):
        around = (image[2:, 1:-1] + image[:-2, 1:-1] + image[1:-1, 2:] + image[1:-1, :-2]) / 4
        return jnp.pad(-self.stiffness * (image[1:-1, 1:-1] - around) ** 2, 1)


@pytest.mark.parametrize("kind", MODELS)
def test_a_local_field_in_each_slot_is_part_of_the_density(kind):
    slots = ["labels", "depths"] + ["signal", "background"] * (not kind.takes_bands)
    rng, fields = np.random.default_rng(0), dict.fromkeys(slots, Level())
    fields |= {"background": Gamma(1, 3)} if kind.takes_bands else {}
    images = dict(
        zip(("labels", "depths", "signal", "background"), rng.uniform(1, 5, (4, *SIZE)), strict=True)
    )
    images["labels"] = rng.integers(2, size=SIZE)
    layer = (..., None) if kind is MultiReturn else ...
    params = dict.fromkeys(("presence", "label", "n_returns"), images["labels"]) | {
        "depth_bin": (images["depths"] / IRF.max() - 0.5)[layer],
        **{name: images[name][layer if name == "signal" else ...] for name in ("signal", "background")},
    }
    if kind.takes_bands:
        params |= {name: np.stack([images[name]] * 3) for name in ("signal", "background")}
    scan = scan_of(kind, np.zeros((*SIZE, BINS), int))

    def log_prior(**stiffer):
        return model_of(kind, **fields | stiffer).log_prior(params, scan)

    for slot in slots:
        gain = log_prior(**{slot: Level(2.0)}) - log_prior()
        assert float(gain) == pytest.approx(float(Level().log_terms(images[slot]).sum()), abs=2e-3), slot


@pytest.mark.slow
def test_a_stencil_gives_the_exact_posterior_mean():
    """With a Gaussian response and no background, the depths' posterior is Gaussian."""

    class Bending(LocalField):
        def log_terms(self, image):
            return jnp.pad(-0.5 * (jnp.diff(image, 2, axis=1) / irf.max()) ** 2, ((0, 0), (1, 1)))

    irf = np.exp(-0.5 * (np.arange(-15, 16) / 3) ** 2) / np.sqrt(18 * np.pi)
    counts = histograms(np.random.default_rng(0), 8, 30 + 3 * np.arange(8)[None], 0, irf)
    bend = np.diff(np.eye(8), 2, axis=0)
    exact = np.linalg.solve(np.diag(counts[0].sum(1) / 9) + bend.T @ bend, counts[0] @ np.arange(BINS) / 9)
    model = Surface(Ising(0.0), Bending(), Gamma(2, 8), Gamma(1, 0.001))
    result = lp.fit(lp.Scan.from_counts(counts, irf=irf, bin_width=1e-10), model, draws=2000, progress=False)
    assert abs(result["maps"]["depth_bin"].values[0] - exact).mean() < 0.15  # without the prior, 0.6


def test_the_second_order_field_charges_for_bends_alone_and_has_its_own_conditionals():
    field, (row, col) = SecondOrderField(2.0), np.indices(SIZE)
    assert field.log_density(jnp.asarray(3.0 + row + 2 * col)) == 0
    assert field.log_density(jnp.asarray(1.0 * abs(col - 2))) == -2 * 2 * SIZE[0]
    state, new = jax.random.uniform(jax.random.key(0), (2, *SIZE))
    changes = [
        field.log_density(state.at[x].set(new[x])) - field.log_density(state) for x in ((0, 0), (2, 3))
    ]
    np.testing.assert_allclose(field.log_conditional(new, state)[[0, 2], [0, 3]], changes, atol=1e-4)


class Narrow(Level):
    radius = 0


class Short(LocalField):
    def log_terms(self, image):
        return jnp.diff(image)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Surface(depths=Narrow()), "beyond its own pair or radius"),
        (lambda: Surface(depths=Short()), "one term for each pixel"),
        (lambda: Surface(signal=dist.LogNormal(np.ones(4))), r"has shape \(4,\) but the scan has 5 x 6"),
        (lambda: Surface(labels=dist.Poisson(1.0)), "outside 0 to 1"),
        (lambda: Surface(labels=dist.Uniform()), "give a discrete distribution"),
        (lambda: Surface(signal=GammaField(), signal_spread=0.3), "signal_spread varies a Gamma"),
        (lambda: MultiReturn(depths=DepthField()), "set returns=1"),
        (lambda: MultiReturn(returns=2, labels=dist.Bernoulli(0.5)), "no use for the prior of labels"),
        (lambda: FastDetection(known_depth=30, depths=DepthField()), "no use for the prior of depths"),
        (lambda: FastDetection(signal=GammaField(), depth="plug-in"), "steers the tuned solver alone"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(make, message):
    with pytest.raises(lp.InputError, match=message):
        lp.fit(lp.Scan.blank((*SIZE, BINS), **INSTRUMENT), make(), progress=False)


def test_the_docs_say_what_runs_where():
    table = "\n".join(runpy.run_path(str(ROOT / "inference/routes.py"))["table"]())
    assert table in (ROOT / "docs/engines.md").read_text(encoding="utf-8")
