import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lidar_ppl as lp
from lidar_ppl.inference.lattice.trained.weights import (
    SHAPES,
    SHIPPED,
    read_arrays,
    read_weights,
    write_arrays,
)
from lidar_ppl.training import descent, held_out
from lidar_ppl.training import run as runs
from lidar_ppl.training.examples import random_example

pytestmark = pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")


def mesh(seed):
    rng = np.random.default_rng(seed)
    depth = rng.uniform(30, 50) + rng.uniform(15, 40) * (np.indices((16, 16)) % 2).prod(0)
    return lp.scenes.random_scene(seed, bins=96, signal=1.5, fwhm=4, depth_bin=depth)


@pytest.fixture
def cheap(monkeypatch):
    """Stands in for the gradient, which takes a minute to compile, by one that still depends on the scene."""

    def gradient(weights, example):
        return {name: x * example.targets.signal.mean() + 0.1 for name, x in weights.items()}, jnp.zeros(6)

    monkeypatch.setattr(descent, "gradient", gradient)


@pytest.mark.slow
def test_an_interrupted_training_resumes_to_the_same_weights(cheap, monkeypatch, tmp_path):
    seeds = []

    def failing(seed):
        seeds.append(seed)
        if len(seeds) == 4:
            raise KeyboardInterrupt
        return mesh(seed)

    monkeypatch.setattr(runs, "_SAVE_SECONDS", 0)
    whole = read_arrays(lp.train(tmp_path / "whole.npz", mesh, steps=4, progress=False))
    with pytest.raises(KeyboardInterrupt):
        lp.train(tmp_path / "cut.npz", failing, steps=4, progress=False)
    assert read_arrays(tmp_path / "cut.npz")["step"] == 2
    resumed = read_arrays(lp.train(tmp_path / "cut.npz", failing, steps=4, progress=False))
    assert len(seeds) == 4 + 1 + 2  # The first scene is made again, to recognise the run.
    assert not np.array_equal(whole["input"], read_weights()["input"])
    for name in SHAPES:
        np.testing.assert_array_equal(resumed[name], whole[name])
    with pytest.raises(lp.InputError, match="weights of another training"):
        lp.train(tmp_path / "cut.npz", mesh, steps=4, seed=1)


def test_training_replaces_neither_a_recording_nor_its_own_start(run, tmp_path):
    np.savez(tmp_path / "scan.npz", counts=[1, 2])
    write_arrays(tmp_path / "mine.npz", read_weights())
    before = {x: x.read_bytes() for x in tmp_path.iterdir()}
    assert "would be lost" in run("train", "-o", tmp_path / "scan.npz")[2]
    assert (
        "is an input"
        in run("train", "--start", tmp_path / "mine.npz", "-o", tmp_path / "mine.npz", "--overwrite")[2]
    )
    assert {x: x.read_bytes() for x in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("scenes", "message"),
    [
        ([1], "function of a seed"),
        (lambda seed: mesh(seed)[0], "a scan and a dictionary"),
        (lambda seed: (mesh(seed)[0], {}), "true map 'presence'"),
        (lambda seed: (mesh(seed)[0][:1, :], {}), "at least 2 rows"),
    ],
)
def test_unfit_scenes_are_refused_by_cause(scenes, message, tmp_path):
    with pytest.raises(lp.InputError, match=message):
        lp.train(tmp_path / "w.npz", scenes)
    assert not list(tmp_path.iterdir())


def test_random_examples_follow_from_the_seed_and_come_in_three_shapes():
    examples = [random_example(0, step) for step in range(20)]
    assert len({str(jax.tree.map(np.shape, x)) for x in examples}) == 3
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(examples))
    assert all(map(np.array_equal, jax.tree.leaves(random_example(0, 3)), jax.tree.leaves(examples[3])))
    assert not np.array_equal(random_example(1, 3).targets.signal, examples[3].targets.signal)


@pytest.mark.parametrize("signal", [2.0, 3000.0])
def test_a_depth_map_of_ones_own_is_lit_as_its_truth_says(signal):
    depth = np.where(np.arange(40) < 8, np.nan, 60.4) * np.ones((40, 1))
    scan, truth = lp.scenes.random_scene(
        3, bins=256, signal=signal, fwhm=3, depth_bin=depth, albedo=np.ones((40, 40))
    )
    assert np.array_equal(truth["presence"], np.isfinite(depth))
    pulse = scan.response.values[0]
    shape = np.interp(np.arange(256) - 60.4 + scan.response.peak, np.arange(pulse.size), pulse, 0, 0)
    returned, stray = (np.sum(truth[name] * scan.exposure()) for name in ("signal", "background"))
    expected = returned * shape + stray / 256
    assert np.mean((scan.pooled() - expected) ** 2 / expected) < 1.4


def test_the_tally_counts_what_is_right_and_what_is_sure_and_wrong():
    import xarray as xr

    scan = lp.Scan.blank((1, 4, 50), irf=[1, 2, 1])
    truth = {
        "presence": np.array([[1, 1, 1, 0]], bool),
        "depth_bin": np.full((1, 4), 10),
        "signal": np.ones((1, 4)),
    }
    maps = {"presence": [0.99, 0.99, 0.05, 0.2], "depth_bin": [10, 30, 10, 10], "depth_confidence": [1.0] * 4}
    maps |= {"detected": [True, True, False, False], "signal": [1.3] * 4}
    maps |= {"depth_low_bin": [9, 29, 9, 9], "depth_high_bin": [11, 31, 11, 11]}
    result = {"maps": xr.Dataset({name: (("row", "col"), [x]) for name, x in maps.items()})}
    assert held_out.tally(result, scan, truth).row(1) == ("1", "50%", "50.0%", "50%", "30%")


def test_the_shipped_weights_are_small_and_hold_nothing_else():
    assert SHIPPED.stat().st_size < 2e6
    assert set(read_arrays(SHIPPED)) == {*SHAPES, "network_version"}


@pytest.mark.long
def test_training_further_on_a_kind_of_scene_makes_its_fits_better(tmp_path):
    def right(**options):
        scenes = map(mesh, range(12))
        tallies = [held_out.tally(lp.fit(x, progress=False, **options), x, truth) for x, truth in scenes]
        return sum(x.right for x in tallies) / sum(x.pixels for x in tallies)

    assert right(network=lp.train(tmp_path / "w.npz", mesh, steps=300, progress=False)) > right() + 0.03
