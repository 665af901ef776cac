"""All other tests run code that XLA has not optimised. This one runs the default fit as users do."""

import os
import subprocess
import sys

import numpy as np
import pytest

import lidar_ppl as lp
from tests.reference import INSTRUMENT, histograms


@pytest.mark.slow
def test_the_optimised_default_fit_finds_the_scene_and_agrees_with_the_unoptimised_one(tmp_path):
    row, col = np.indices((24, 26))
    depth, there = np.where(col < 13, 30 + 0.5 * row, 70), row > 5
    counts = histograms(np.random.default_rng(0), 9 * there, depth, 10)
    np.savez(tmp_path / "scan.npz", counts=counts, **INSTRUMENT)
    as_users_have_it = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    command = sys.executable, "-m", "lidar_ppl", "fit", "scan.npz", "-o", "out"
    subprocess.run(command, cwd=tmp_path, env=as_users_have_it, check=True)

    maps = lp.load(tmp_path / "out")["maps"]
    assert np.mean(maps["detected"].values == there) > 0.98
    assert np.mean(abs(maps["depth_bin"].values - depth)[there] < 1.5) > 0.97
    plain = lp.fit(lp.read(tmp_path / "scan.npz"), progress=False)["maps"]
    for name in ("presence", "depth_bin", "depth_sd_bin", "signal", "background"):
        np.testing.assert_allclose(
            maps[name].values[there], plain[name].values[there], 0.01, 0.02, err_msg=name
        )
