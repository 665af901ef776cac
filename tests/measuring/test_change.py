import numpy as np
import pytest

import lidar_ppl as lp
from tests.measuring.written import COL, METRES, ROW, result_of

DENT, NEW, GONE = np.hypot(ROW - 14, COL - 12) < 4, (ROW < 3) & (COL < 5), (ROW < 3) & (COL > 18)


def noisy(depth, there, seed):
    return result_of(depth + np.random.default_rng(seed).normal(0, 0.2, ROW.shape), 1.0 * there, 0.2)


BEFORE = noisy(40, ~NEW, 0)


def test_a_dent_and_surfaces_that_appear_and_vanish_are_found():
    maps = lp.change(BEFORE, noisy(40 + 1.5 * DENT, ~GONE, 1))["maps"]
    changed = maps["change_probability"].values > 0.5
    assert changed[DENT].mean() > 0.95
    assert changed[(np.hypot(ROW - 14, COL - 12) > 6) & ~NEW & ~GONE].mean() < 0.02
    assert np.array_equal(maps["appeared_probability"] > 0.5, NEW)
    assert np.array_equal(maps["vanished_probability"] > 0.5, GONE)
    assert np.array_equal(np.isnan(maps["change_m"]), NEW | GONE)
    assert maps["change_m"].values[DENT].mean() == pytest.approx(1.5 * METRES, rel=0.08)


@pytest.mark.parametrize(("remove", "common"), [("offset", 3.0), ("tilt", 3 + 0.2 * COL - 0.1 * ROW)])
def test_a_common_change_is_removed(remove, common):
    maps = lp.change(BEFORE, noisy(40 + common + 4 * DENT, ~NEW, 1), remove=remove)["maps"]
    assert np.nanmean(maps["change_m"].values[~DENT]) == pytest.approx(0, abs=0.05 * METRES)
    assert np.mean((maps["change_probability"] > 0.5) != DENT) < 0.06


def test_other_pixels_or_another_geometry_are_refused(run, tmp_path):
    with pytest.raises(lp.InputError, match="24 x 24 and 10 x 24 pixels"):
        lp.change(BEFORE, BEFORE.isel(row=slice(10)))
    for name, pitch in (("a", "5mm"), ("b", "6mm"), ("c", "5mm")):
        lp.save(BEFORE, tmp_path / name, pixel_pitch=pitch)
    assert "different geometries" in run("change", tmp_path / "a", tmp_path / "b", "-o", tmp_path / "out")[2]
    assert "is an input" in run("change", tmp_path / "a", tmp_path / "c", "-o", tmp_path / "a")[2]
    assert "0 of 576 pixels" in run("change", tmp_path / "a", tmp_path / "c", "-o", tmp_path / "out")[1]
    assert lp.load(tmp_path / "out")["maps"]["change_probability"].max() < 0.1
