"""The filter and the smoother. All sequences have one size, so that they share compiled code."""

import json

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers

import lidar_ppl as lp
from tests.reference import BINS, INSTRUMENT, histograms, log_evidence

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")]
ROW, COL = np.indices((24, 24))
WALL, BOX = np.where(ROW > 5, 75 - 0.4 * ROW, np.nan), (abs(ROW - 12) < 5) & (abs(COL - 12) < 5)
LIKE = lp.Scan.blank((24, 24, BINS), **INSTRUMENT)


def frames_of(depths, signal=1.0, background=2.0, seed=0):
    rng = np.random.default_rng(seed)
    light = zip(depths, *(np.broadcast_to(x, np.shape(depths)) for x in (signal, background)), strict=True)
    counts = (histograms(rng, s * np.isfinite(x), np.nan_to_num(x), b) for x, s, b in light)
    return [lp.Scan.from_counts(x, **INSTRUMENT) for x in counts]


def streamed(frames, times=None, stream=None):
    stream = stream or lp.Stream(LIKE)
    each = [stream.update(x, None if times is None else times[at]) for at, x in enumerate(frames)]
    return {name: np.stack([x[name].values for x in each]) for name in each[0]}


def right(maps, depths):
    return np.asarray(maps["detected"]) & (abs(np.asarray(maps["depth_bin"]) - depths) < 4)


def ball(times):
    return np.stack([np.where(np.hypot(ROW - 14, COL - 4 - 0.6 * t) < 5, 50 - 1.5 * t, WALL) for t in times])


def test_a_still_scene_and_a_moving_ball_at_once():
    depths = ball(range(24))
    frames, moving = frames_of(depths), depths < WALL
    live, result = streamed(frames), lp.fit(frames, "video", progress=False)
    good, smoothed = right(live, depths), right(result["maps"], depths)
    still = np.isfinite(depths) & ~moving
    assert min(good[8:][still[8:]].mean() - 0.05, good[8:][moving[8:]].mean()) > 0.88
    assert live["detected"][8:, :5].mean() < 0.02
    assert smoothed[:4][still[:4]].mean() > max(good[:4][still[:4]].mean(), 0.95)
    claimed = (live["presence"] * live["depth_confidence"])[live["detected"]].mean()
    assert good[live["detected"]].mean() == pytest.approx(claimed, abs=0.04)
    assert np.nanmedian(live["radial_speed_bin"][8:][moving[8:]]) == pytest.approx(-1.5, abs=0.3)
    assert abs(np.nanmedian(live["radial_speed_bin"][8:][still[8:]])) < 0.1
    assert json.loads(result.attrs["findings"]) == []
    causal = lp.fit(frames[:9], "video", causal=True, progress=False)["maps"]["depth_bin"]
    np.testing.assert_allclose(causal, live["depth_bin"][:9], atol=0.05)


def test_an_object_is_found_within_three_frames_and_leaves_no_ghost():
    depths = np.stack([np.where(BOX & (10 <= t < 40), 30, WALL) for t in range(44)])
    good = right(streamed(frames_of(depths)), depths)[:, BOX].mean(1)
    assert min(good[12], good[42]) > 0.85


def test_an_empty_sky_stays_empty():
    assert streamed(frames_of(np.full((40, 24, 24), np.nan)))["detected"].mean() < 0.005


def test_the_light_is_learned_and_followed():
    stream, depths = lp.Stream(LIKE), np.stack([WALL] * 12)
    for seed, (signal, background) in enumerate(((1, 2), (1, 10), (4, 0.5))):
        maps = streamed(frames_of(depths, signal, background, seed), stream=stream)
        learned = stream.learned["signal_photons"], stream.learned["background_photons"]
        assert learned == pytest.approx((signal, background), rel=0.15)
        assert right(maps, depths)[3:, 6:].mean() > 0.9
        assert maps["detected"][3:, :5].mean() < 0.05


def test_a_glint_or_a_lamp_does_not_fill_the_sky():
    depths = np.stack([WALL] * 20)
    glint = streamed(frames_of(depths, np.broadcast_to(np.where(BOX & (ROW > 12), 200, 2), depths.shape), 1))
    lamp = streamed(frames_of(depths, 1, np.where((COL < 10) & (np.arange(20) > 9)[:, None, None], 15, 2)))
    assert max(glint["detected"][5:, :5].mean(), lamp["detected"][10:, :5].mean()) < 0.02
    assert np.median(glint["background"][-1, :5]) == pytest.approx(1, rel=0.2)


def test_a_bright_frame_has_the_depths_of_its_exact_posterior():
    (frame,), grid = frames_of(WALL[None], 200), np.arange(55, 85, 0.02)
    maps = streamed([frame])
    for col in range(0, 24, 4):
        logs = log_evidence(frame.counts()[12, col], (2, 200), (1, 2), grid)[0]
        weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
        deviation = np.sqrt(weights @ (grid - weights @ grid) ** 2)
        assert maps["depth_bin"][0, 12, col] == pytest.approx(weights @ grid, abs=2 * deviation)
        assert maps["depth_sd_bin"][0, 12, col] == pytest.approx(deviation, rel=0.35)


def test_dropped_and_empty_frames():
    times = [*range(10), 13, 14]
    depths = ball(times)
    frames = frames_of(depths, 2)
    timed, untimed = (streamed(frames, x)["radial_speed_bin"][10][depths[10] < WALL] for x in (times, None))
    assert abs(np.nanmedian(timed) + 1.5) < 0.3 < abs(np.nanmedian(untimed) + 1.5)
    maps = streamed([LIKE, *frames[:6], LIKE, frames[7]])
    assert not maps["detected"][0].any()
    assert right(maps, depths[7])[-2:, 20:].mean() > 0.9


def test_a_saved_stream_goes_on_alike_and_a_refused_frame_changes_nothing(tmp_path):
    frames, stream = frames_of(ball(range(6))), lp.Stream(LIKE)
    whole = streamed(frames)["depth_bin"]
    streamed(frames[:3], stream=stream)
    with pytest.raises(lp.InputError, match="frame 3 has 20 x 24 pixels"):
        stream.update(frames[3][:20])
    with pytest.raises(lp.InputError, match="give frames in order"):
        stream.update(frames[3], time=1)
    stream.save(tmp_path / "state.npz")
    resumed = lp.Stream(LIKE).resume(tmp_path / "state.npz")
    assert np.array_equal(streamed([x.counts() for x in frames[3:]], stream=resumed)["depth_bin"], whole[3:])
    with pytest.raises(lp.InputError, match="other change_rate"):
        lp.Stream(LIKE, change_rate=0.1).resume(tmp_path / "state.npz")


def test_each_option_takes_effect_or_is_refused():
    frames = frames_of(ball(range(5)))
    usual = streamed(frames)["depth_sd_bin"]
    options = {
        "signal_photons": 3,
        "background_photons": 4,
        "coupling": 0.02,
        "depth_smoothness": 40,
        "neighbours": 4,
    }
    options |= {
        "jump_odds": 1,
        "change_rate": 0.3,
        "sideways_speed": 6,
        "radial_speed": 6,
        "estimate": "mean",
    }
    for name, value in options.items():
        assert (
            abs(streamed(frames, stream=lp.Stream(LIKE, **{name: value}))["depth_sd_bin"] - usual).max()
            > 0.01
        ), name
    for name, value in {"draws": 5, "edge_weight": 1, "slope_spread": 1, "guide_weight": 1}.items():
        with pytest.raises(lp.InputError, match=name):
            lp.fit(frames, "video", **{name: value})
    with pytest.raises(lp.InputError, match="as signal"):
        lp.fit(frames, lp.models.Video(signal=dist.LogNormal()))


def test_the_filter_follows_a_draw_from_its_own_program():
    known = {
        "signal_photons": 6,
        "background_photons": 2,
        "coupling": 0.05,
        "depth_smoothness": 8,
        "jump_odds": 0.01,
    }
    model = lp.models.Video().with_options(**known, change_rate=0.02)
    truth, frames = model.simulate_sequence(jax.random.key(0), LIKE, 4)
    changed = (truth["depth_bin"][1:] != truth["depth_bin"][0]).mean()
    assert 0 < changed < 0.3
    found = right(streamed(frames), truth["depth_bin"])
    assert found[1:][truth["presence"][1:]].mean() > 0.8
    sites = handlers.trace(handlers.seed(model.sequence_program, 0)).get_trace(frames[:2])
    assert {"0/presence", "1/step", "1/renewal_noise", "1/counts"} <= set(sites)
    assert np.isfinite(sites["1/counts"]["fn"].log_prob(sites["1/counts"]["value"]))


def test_a_guide_is_trusted_only_if_it_shows_the_edges():
    depth, rng = np.where((COL // 4 + ROW // 6) % 2, 30, WALL), np.random.default_rng(1)
    frames, noise = frames_of(np.stack([depth] * 12), 0.6), rng.uniform(0, 0.05, (24, 24))
    wrong, weights = [], []
    for guide in (noise + np.nan_to_num(depth, nan=100) / 50, noise):
        stream = lp.Stream(LIKE.with_instrument(guide=guide))
        maps = streamed([x.counts() for x in frames], stream=stream)
        wrong.append(1 - right(maps, depth)[6:, np.isfinite(depth)].mean())
        weights.append(stream.learned["guide_weight"])
    assert wrong[0] < 0.9 * wrong[1]
    assert weights[1] < 0.2 < 0.5 < weights[0]
