import json

import numpy as np
import pytest

import lidar_ppl as lp
from lidar_ppl.models.layers.sheets import by_sheet, find_sheets
from lidar_ppl.models.layers.stray_light import is_stray
from tests.reference import BINS, INSTRUMENT, log_evidence, shape_at

pytestmark = pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")
ROW, COL = np.indices((16, 16))
NET, WALL, HOLE = 20 + 0.3 * COL, 70 - 0.5 * ROW, (abs(ROW - 8) < 3) & (abs(COL - 7) < 3)


def scan_of(*returns, background=3.0, seed=0):
    """Each return is a signal and a depth."""
    rate = (
        sum(np.asarray(signal)[..., None] * shape_at(depth) for signal, depth in returns) + background / BINS
    )
    return lp.Scan.from_counts(np.random.default_rng(seed).poisson(rate), **INSTRUMENT)


def maps_of(scan, model="layers", **options):
    result = lp.fit(lp.correct(scan, background_shape="flat"), model, progress=False, **options)
    return {name: x.values for name, x in result["maps"].data_vars.items()}


def near(maps, depth):
    return abs(maps["return_bin"] - depth[..., None]) < 4


def test_a_torn_net_and_the_wall_behind_it_are_two_sheets():
    maps = maps_of(scan_of((3 * ~HOLE, NET), (2.5, WALL)))
    net, wall = near(maps, NET), near(maps, WALL)
    assert min(net.any(-1)[~HOLE].mean(), wall.any(-1).mean()) > 0.95
    assert net.any(-1)[HOLE].mean() < 0.25
    assert [np.unique(maps["return_sheet"][x]).tolist() for x in (wall, net)] == [[0], [1]]
    assert np.array_equal(maps["n_returns"], np.isfinite(maps["return_probability"]).sum(-1))
    covered = (maps["return_low_bin"] < WALL[..., None]) & (WALL[..., None] < maps["return_high_bin"])
    assert covered[wall].mean() > 0.8
    assert maps["return_signal"][wall].mean() == pytest.approx(2.5, rel=0.15)


def test_background_alone_and_one_surface_gain_no_layer():
    assert not maps_of(scan_of((0, WALL)))["n_returns"].any()
    assert np.mean(maps_of(scan_of((4, WALL)))["n_returns"] == 1) > 0.99


def test_returns_are_as_often_real_as_they_claim():
    claimed, real = [], []
    for seed in range(12):
        maps = maps_of(scan_of((1.5 * ~HOLE, NET), (1.5 * (COL < 11), WALL), background=5, seed=seed))
        found = np.isfinite(maps["return_bin"])
        claimed += [maps["return_probability"][found]]
        real += [(near(maps, NET) & ~HOLE[..., None] | near(maps, WALL) & (COL < 11)[..., None])[found]]
    claimed, real = np.concatenate(claimed), np.concatenate(real)
    chosen = abs(claimed - 0.9) < 0.07
    assert chosen.sum() > 200
    assert real[chosen].mean() == pytest.approx(claimed[chosen].mean(), abs=0.07)


def test_an_echo_is_no_surface_unless_asked():
    depth = 20 + 1.5 * COL
    scan = scan_of((60, depth), (2.5, depth + 22))
    assert np.mean(maps_of(scan)["n_returns"] == 1) > 0.98
    # Behind a flat surface the same photons could as well be a second one.
    assert (
        near(maps_of(scan_of((60, 0 * depth + 20), (2.5, 0 * depth + 42))), 0 * depth + 42).any(-1).mean()
        > 0.9
    )


def test_full_slots_are_warned_of():
    scan = scan_of((8, NET), (8, NET + 22), (8, WALL + 10))
    assert np.mean(maps_of(scan)["n_returns"] == 3) > 0.97
    crowded = scan_of(*((8, NET + 19 * k - 10) for k in range(5)))
    result = lp.fit(lp.correct(crowded, background_shape="flat"), "layers", progress=False)
    assert any("raise max_returns" in x for x in json.loads(result.attrs["warnings"]))


@pytest.mark.slow
def test_a_bed_is_one_return_that_is_placed_where_its_long_tail_begins():
    bed = 35 + 8 * np.sin(np.arange(64) / 12)[None]
    tail = [(12 * (1 - np.exp(-1 / 15)) * np.exp(-lag / 15), bed + lag) for lag in range(60)]
    maps = maps_of(scan_of((40, 0 * bed + 12), *tail, background=0.5))
    assert np.mean(maps["n_returns"] == 2) > 0.9
    assert abs(np.nanmedian(maps["return_bin"][..., 1] - bed)) < 1.5
    assert np.nanmedian(maps["return_tail_length_bin"][..., 1]) == pytest.approx(14.5, rel=0.3)


def test_a_tail_leaves_the_background_its_photons():
    tail = [(np.exp(-lag / 8), NET + lag) for lag in range(1, 40)]
    maps = maps_of(scan_of((30, NET), *tail, (20, WALL), background=4))
    assert np.mean(maps["n_returns"] == 2) > 0.97
    assert maps["background"].mean() == pytest.approx(4, rel=0.2)
    assert np.nanmean(maps["return_signal"], (0, 1, 2)) == pytest.approx((37.5 + 20) / 2, rel=0.05)


def test_a_wall_is_followed_behind_the_rows_that_another_lidar_shines_into():
    hit = np.isin(ROW, [4, 8, 9])
    scan = scan_of((2.5, WALL), (10 * hit, NET))
    result = lp.fit(lp.correct(scan, background_shape="flat"), progress=False)
    assert result.attrs["model"] == "layers"
    assert near(result["maps"], WALL).values.any(-1)[hit].mean() > 0.9
    opaque = scan_of((2.5 * ~hit, WALL), (10 * hit, NET))
    assert lp.fit(lp.correct(opaque, background_shape="flat"), progress=False).attrs["model"] == "surface"


@pytest.mark.slow
def test_a_users_pair_prior_gives_the_exact_depths_of_a_line():
    unit = 1 / INSTRUMENT["irf"].max()

    class Rising(lp.priors.PairField):
        def log_pair(self, first, second, axis):
            return -0.5 * (unit * (second - first) - 1) ** 2 / 0.8**2

    scan, depths = scan_of((8, np.full((1, 16), 45.0)), background=1), np.arange(25, 65, 0.1)
    own = [np.exp(log_evidence(x, (2, 8), (1, 1), depths)[0]) for x in scan.counts()[0]]
    step = np.exp(-0.5 * (depths - depths[:, None] - 1) ** 2 / 0.8**2)
    forward, backward = [np.ones(depths.size)], [np.ones(depths.size)]
    for ahead, behind in zip(own[:-1], own[:0:-1], strict=True):
        forward.append(forward[-1] * ahead / (forward[-1] @ ahead) @ step)
        backward.append(step @ (backward[-1] * behind / (backward[-1] @ behind)))
    exact = np.prod([forward, own, backward[::-1]], 0)
    given = {"signal_photons": 8, "background_photons": 1, "max_returns": 1, "tails": False}
    found = maps_of(scan, lp.models.Layers(depths=Rising()), **given)["depth_bin"][0]
    assert abs(found - exact @ depths / exact.sum(1)).mean() < 0.2


@pytest.mark.long
def test_the_solver_agrees_with_the_general_engine():
    scan = scan_of((4 * (COL < 10), NET), (4, WALL), background=2)[6:10, 7:13]
    given = {"signal_photons": 4, "background_photons": 2, "coupling": 0.1, "max_returns": 2}
    given |= {"depth_smoothness": 4, "jump_odds": 0.1, "edge_weight": 0, "slope_spread": 0}
    solved = maps_of(scan, **given)
    sampled = maps_of(scan, engine="general", warmup=300, draws=1500, **given)
    numbers = [x["n_returns_probability"] @ np.arange(3) for x in (solved, sampled)]
    assert abs(numbers[0] - numbers[1]).mean() < 0.2
    same = solved["n_returns"] == sampled["n_returns"]
    assert same.mean() > 0.8
    assert np.nanmean(abs(solved["return_bin"] - sampled["return_bin"])[same]) < 0.7


def test_a_patchwork_is_regrouped_so_that_each_sheet_keeps_to_a_slot():
    depth = np.stack([np.where(HOLE, np.nan, NET), WALL])
    depth = np.where(np.random.default_rng(0).random(ROW.shape) < 0.5, depth, depth[::-1])
    order = by_sheet(find_sheets(depth, np.zeros((2, *depth.shape)), 4.0))
    np.testing.assert_array_equal(np.take_along_axis(depth, order, 0), [WALL, np.where(HOLE, np.nan, NET)])


def test_a_few_returns_between_an_object_and_the_wall_do_not_join_them():
    depth = np.where(HOLE, 50.0, 70.0)
    depth[8, 10:15] = 53.5, 57, 60.5, 64, 67.5
    sheet = find_sheets(depth[None], np.zeros((2, 1, *depth.shape)), 4.0)[0]
    assert np.unique(sheet[depth == 70]).tolist() == [0]
    assert np.unique(sheet[HOLE]).tolist() == [1]


def test_only_the_faint_fringe_of_a_sheet_behind_another_is_stray_light():
    sheet = np.broadcast_to(np.arange(3), (1, 20, 3))
    signal = np.stack([np.full(20, 0.01), np.where(np.arange(20) < 12, 10, 2), np.full(20, 10)], -1)[None]
    stray = is_stray(1.0 * sheet, signal, sheet, 0.1)
    assert np.array_equal(np.nonzero(stray[0]), [np.arange(12, 20), np.ones(8)])
    assert not is_stray(1.0 * sheet, signal * [1, 0, 1] + [0, 0.5, 0], sheet, 0.1).any()
