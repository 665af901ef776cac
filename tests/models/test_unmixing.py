import json

import jax
import numpy as np
import pytest
import xarray as xr
from scipy.special import softmax

import lidar_ppl as lp
from lidar_ppl.inference.kernels import anomalies, depth_metropolis
from lidar_ppl.inference.kernels.base import State
from lidar_ppl.likelihood.photons import Photons
from lidar_ppl.models import Unmixing
from lidar_ppl.models.unmixing.model import abundance_of, background_of, signal_of
from lidar_ppl.models.unmixing.sampler import UnmixingSampler
from lidar_ppl.models.unmixing.solver import _SensitiveAnomalyField, sampler_for
from lidar_ppl.models.unmixing.spectrum_fit import explain
from lidar_ppl.models.unmixing.summary import visible_anomalies
from lidar_ppl.priors import AnomalyField, DepthField, GammaField, Ising
from lidar_ppl.priors.unknown_mean import UnknownMean
from tests.reference import BAND_IRFS, BINS, all_images, assert_mean, band_histograms, band_shapes

pytestmark = pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")
SPECTRA = {"red": [0.2, 1.0, 2.0], "blue": [2.0, 0.7, 0.1]}
INSTRUMENT = {"irf": BAND_IRFS, "bin_width": 1e-10, "endmembers": SPECTRA}


def test_the_anomaly_field_matches_enumeration():
    field, states = AnomalyField(0.3, 0.5, 0.8), all_images((2, 6)).reshape(-1, 2, 2, 3)
    unlike = [abs(np.diff(states, axis=axis)).sum((1, 2, 3)) for axis in (1, 2, 3)]
    log_density = -2 * (0.5 * unlike[0] + 0.3 * (unlike[1] + unlike[2])) - 0.6 * states.sum((1, 2, 3))
    np.testing.assert_allclose(jax.vmap(field.log_density)(states == 1), log_density, atol=1e-5)
    draws = jax.vmap(lambda key: field.sample(key, (2, 2, 3), 60))(jax.random.split(jax.random.key(0), 3000))
    assert_mean(draws, np.tensordot(softmax(log_density), states, 1))


@pytest.mark.slow
def test_the_depth_kernel_matches_enumeration():
    signal, background = np.array([[1.0, 2, 0.5], [0.7, 0.3, 1]]), np.full((2, 3), 1.5)
    counts = band_histograms(np.random.default_rng(1), signal, np.array([88.0, 91]), background)
    depths = np.arange(-0.375, BINS - 0.5, 0.25)
    rates = signal[:, None, :, None] * band_shapes(depths) + 1.5 / BINS
    own = np.sum(counts[:, None] * np.log(rates) - rates, (2, 3))
    pair = np.log(0.9 * 0.15 * np.exp(-0.3 * abs(depths - depths[:, None])) + 0.1 / BINS)
    joint = softmax(own[0][:, None] + own[1] + pair)
    exact = joint.sum(1) @ depths, joint.sum(0) @ depths, np.sum(joint * (abs(depths - depths[:, None]) < 3))

    scan, field = lp.Scan.from_counts(counts[None], **INSTRUMENT), DepthField(0.3, 1 / 9, 0, window=BINS)
    light = signal.T[:, None], background.T[:, None]
    kernel = depth_metropolis.as_top_level_api(
        Photons.of(scan), *light, Photons.of(scan.merge_bands()), field.log_conditional
    )

    def chain(key):
        start = kernel.init({"depth": np.full((1, 2), 50.0, "f4")})
        return jax.lax.scan(lambda x, key: kernel.step(key, x), start, jax.random.split(key, 400))[0]

    first, second = (
        jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 800)).position["depth"][:, 0].T
    )
    assert_mean(np.c_[first, second, abs(first - second) < 3], exact)


@pytest.mark.long
@pytest.mark.parametrize("kernel", ["gamma", "hmc"])
def test_geweke_on_the_whole_sweep(kernel):
    """The second case also has sky, and smooth sunlight."""
    model = Unmixing(anomalies=AnomalyField(0.2, 0.3, 0.7), depths=DepthField(1.0, 0.3)).with_options(
        gain=3,
        regions=2,
        coupling=0.1,
        abundance_smoothness=[2, 4],
        anomaly_photons=1.5,
        background_photons=1,
    )
    if kernel == "hmc":
        model = model.replace(background=GammaField(3.0, 1.0), sky=True, presence=Ising(0.1))
    like = lp.Scan.blank((2, 2, 3, BINS), dwell=[[1, 2], [0.5, 0]], **INSTRUMENT)
    keys, rng = jax.random.split(jax.random.key(0), (2, 2000)), np.random.default_rng(0)
    draws = jax.device_get(jax.jit(jax.vmap(lambda key: model.draw_prior(key, like)))(keys[0]))
    draws["depth"] = draws.pop("depth_bin")
    spectra, unit = np.float32(model.in_photons(like)), like.response.equivalent_width
    priors, gammas = (
        model.fields(like) | {"anomaly_signal": UnknownMean(0, 0, mean=1.5)},
        model.gamma_priors(like),
    )
    light = jax.jit(
        lambda x: (x.get("presence", 1) * signal_of(x, spectra), background_of(x), abundance_of(x))
    )

    @jax.jit
    def sweeps(key, sampler, position):
        return jax.lax.scan(lambda x, key: sampler.sweep(key, priors, x), position, jax.random.split(key, 6))[
            0
        ]

    def statistics(x, counts):
        signal, background, abundance = map(np.asarray, light(x))
        total, flag = np.log1p(counts.sum(-1)).transpose(2, 0, 1), x["anomaly"]
        fit = (counts * band_shapes(x["depth"])).sum((2, 3)) / (1 + counts.sum((2, 3)))
        images = [flag, flag * total, flag * np.log(x["anomaly_signal"]), np.log1p(signal) * total, fit]
        images += [np.log(background), np.log(background) * total, np.log1p(abundance), x["profile"] ** 0.2]
        images += [
            np.log(x["texture"]),
            np.log(x["texture"]) ** 2,
            np.log(x["corners"]),
            np.log(x["sunlight"]),
        ]
        images += [
            x["region"] == x["region"][::-1],
            np.log1p(abs(np.diff(x["depth"]))),
            abs(x["depth"] - 47.5),
        ]
        images += [x.get("presence", 1), x.get("presence", 1) * total]
        return [np.mean(image) for image in images]

    changes = []
    for index, key in enumerate(keys[1]):
        x = {name: values[index] for name, values in draws.items()}
        signal, background = (np.moveaxis(like.dwell * np.asarray(part), 0, -1) for part in light(x)[:2])
        counts = band_histograms(rng, signal, x["depth"], background)
        scan = like.replace(histograms=lp.Scan.from_counts(counts).histograms)
        photons, guide = Photons.of(scan), Photons.of(scan.merge_bands())
        # A choice by the data alone leaves a posterior draw one. This one spares compiling.
        if photons.binned_counts is guide.binned_counts is None:
            sampler = UnmixingSampler(
                photons, guide, spectra, priors, gammas, {}, np.full((2, 2, 2), 0.5, "f4"), unit, kernel
            )
            moved = jax.device_get(sweeps(key, sampler, x))
            changes.append(np.subtract(statistics(moved, counts), statistics(x, counts)))
    assert len(changes) > 0.7 * len(keys[1])
    assert_mean(changes, 0, sigmas=4)


def test_learning_counts_the_whole_outline_of_an_anomaly():
    """So stiff a prior has no anomaly, but one sweep of it would keep most of this block."""
    flags, stiff = np.zeros((8, 12, 12), bool), AnomalyField(0.4, 2.0, 0.6)
    flags[:, 3:9, 3:9] = True
    sampler = UnmixingSampler(None, None, None, {"anomalies": AnomalyField()}, {}, {}, None, 1.0, "gamma")
    position = {"anomaly": flags, "anomaly_signal": 1.0 * flags, "depth": np.zeros((12, 12))}
    objective = sampler.objective(jax.random.key(0), {"anomalies": stiff}, position)
    slope = jax.grad(objective)({"anomalies": stiff})["anomalies"].coupling
    assert slope == pytest.approx(-2 * 8 * 24 / flags.size, rel=0.1)


def test_a_faint_anomaly_counts_only_in_a_cluster():
    mixed, visible = np.ones((12, 16, 16), "f4"), np.zeros((12, 16, 16), bool)
    visible[8:, 2:5, 2:12] = True
    excess = np.float32(visible)
    excess[2, 12, 3], excess[2, 12, 12], visible[2, 12, 12] = 1, 10, True
    np.testing.assert_array_equal(jax.jit(visible_anomalies)(mixed, excess), visible)


def test_the_loosest_field_that_can_be_learned_keeps_anomalies_rare():
    loosest = AnomalyField(**{name: limits.low for name, limits in AnomalyField().ranges.items()})
    assert loosest.sample(jax.random.key(0), (16, 16, 16), 100).mean() < 0.08


@pytest.mark.parametrize("bands", [2, 10, 33])
def test_the_default_field_keeps_anomalies_rare_for_any_number_of_bands(bands):
    ranges = _SensitiveAnomalyField(bands=bands).ranges
    loosest = AnomalyField(**{name: limits.low for name, limits in ranges.items()})
    assert loosest.sample(jax.random.key(0), (bands, 24, 24), 100).mean() < 0.08


def test_the_stiffest_default_field_finds_much_of_a_thin_streak():
    """The streak is two pixels wide and seven bands long, and it doubles a mean of 1.5 photons."""
    streak = np.zeros((20, 12, 24), bool)
    streak[13:, 5:7, 2:22] = True
    counts, ones = (
        np.float32(np.random.default_rng(0).poisson(1.5 * (1 + streak))),
        np.ones(streak.shape, "f4"),
    )
    stiffest = AnomalyField(
        **{name: limits.high for name, limits in _SensitiveAnomalyField(bands=20).ranges.items()}
    )
    kernel = anomalies.as_top_level_api(counts, ones, 1.5 * ones, stiffest, 1.1)

    def step(position, key):
        position = kernel.step(key, State(position))[0].position
        return position, position["anomaly"]

    start = {"anomaly": np.zeros_like(streak), "anomaly_signal": ones}
    flags = jax.lax.scan(step, start, jax.random.split(jax.random.key(0), 150))[1]
    found = np.any(flags[50:].mean(0) > 0.5, 0)
    assert found[streak.any(0)].mean() > 0.4
    assert found[~streak.any(0)].mean() < 0.03


def test_one_spectrum_is_split_into_materials_and_an_anomaly():
    band = np.arange(30)
    spectra = 0.2 + np.exp(-(((band[:, None] - [3, 10, 17, 24]) / 5) ** 2))
    counts = np.random.default_rng(0).poisson(spectra @ [500, 0, 300, 0] + 300 * (band >= 26))
    found, excess = explain(counts * 1.0, spectra)
    np.testing.assert_allclose(found, [500, 0, 300, 0], rtol=0.08)
    assert np.array_equal(excess > 0, band >= 26)


@pytest.mark.long
def test_two_paints_in_daylight_with_a_response_for_each_pixel(run, tmp_path):
    left = np.broadcast_to(np.arange(12) < 5, (10, 12))
    delay, depth = np.indices(left.shape)[0] % 2 * 4, 40.3 + 6 * left
    signal = 10 * np.where(left[..., None], *SPECTRA.values())
    counts = band_histograms(
        np.random.default_rng(0), signal, depth + delay * (np.arange(10) < 4)[:, None], 5
    )
    irf = [[np.roll(np.pad(BAND_IRFS, ((0, 0), (0, 4))), 4 * (row in (1, 3)), 1)] * 12 for row in range(10)]
    np.savez(tmp_path / "scan.npz", counts=counts, irf=irf, bin_width=1e-10)
    (tmp_path / "paints.csv").write_text("nm,red,blue\n500,0.02,0.2\n600,0.1,0.07\n700,0.2,0.01\n")
    flags = "--model", "unmixing", "--wavelengths", "500:700", "--endmembers", tmp_path / "paints.csv"
    code, out, _ = run("fit", tmp_path / "scan.npz", *flags, "--set", "thinning=1", "-o", tmp_path)
    assert code == 0
    assert "red in 41.7%, blue in 58.3%" in out
    with xr.open_datatree(tmp_path / "result.nc", engine="h5netcdf") as result:
        maps = result["maps"]
        assert json.loads(result.attrs["learned"])["gain"] == pytest.approx(100, rel=0.06)
        assert np.sqrt(np.mean((maps["depth_bin"].values - depth) ** 2)) < 0.3
        assert abs(maps["abundance"].sel(material="red").values - left).mean() < 0.08
        assert maps["band_background"].mean() == pytest.approx(5, rel=0.1)
        assert maps["anomaly"].max() < 0.5


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")
def test_a_pole_keeps_its_depth_and_the_wall_behind_it_stays_smooth():
    pole = np.broadcast_to(np.arange(20) == 9, (20, 20))
    depth, time = np.where(pole, 100.0, 500.0), np.arange(600)
    rate = np.exp(-0.5 * ((time - depth[..., None, None]) / 5) ** 2) / (5 * np.sqrt(2 * np.pi))
    counts = np.random.default_rng(0).poisson(rate * np.array([[4], [6], [8]]))
    irf = np.exp(-0.5 * (np.arange(-25, 26) / 5) ** 2)
    scan = lp.Scan.from_counts(counts, irf=irf, bin_width=1e-11, endmembers={"paint": [4, 6, 8]})
    error = lp.fit(scan, "unmixing", thinning=1, progress=False)["maps"]["depth_bin"].values - depth
    alone = 5 / np.sqrt(18)  # of a pixel by itself
    assert abs(error[pole]).max() < 3 * alone
    assert np.sqrt(np.mean(error[~pole] ** 2)) < alone / 2


@pytest.mark.parametrize(
    ("instrument", "message"),
    [
        ({"endmembers": None}, "--endmembers"),
        ({"endmembers": np.ones((4, 2))}, "4 bands but the scan has 3"),
        ({"endmembers": {"soot": [0.1, -0.1, 0.1]}}, "soot has negative values"),
    ],
)
def test_bad_endmembers_are_refused(instrument, message):
    with pytest.raises(lp.InputError, match=message):
        lp.fit(lp.Scan.blank((2, 2, 3, BINS), **INSTRUMENT | instrument), "unmixing")


def test_nearly_equal_endmembers_are_named():
    scan = lp.Scan.blank((1, 1, 3, BINS), endmembers=SPECTRA | {"crimson": [0.41, 2.0, 4.0]})
    assert scan.endmembers.alike() == [("red", "crimson")]


@pytest.mark.slow
def test_chains_start_from_different_regions():
    _, sampler = sampler_for(Unmixing(), lp.scenes.palette(24, 1)[0])
    same = [x.ravel() == x.ravel()[:, None] for x in sampler.first["region"]]  # whatever their numbers
    assert np.mean(same[0] != same[1]) > 0.01
