"""Arrays of arrival times: telling them from counts, pile-up under a gate, and reversed time."""

import numpy as np
import pytest
import scipy.io

import lidar_ppl as lp

PULSES = 4000
FLUX = 0.01 + 0.1 * np.exp(-0.5 * (np.arange(200) - 150) ** 2 / 4)
FIRST = np.searchsorted(FLUX.cumsum(), np.random.default_rng(0).exponential(size=(PULSES, 2, 2)))
CUBE = (FIRST[..., None] == np.arange(200)).sum(0)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def ticks(shape, signal=0.5):
    rng = np.random.default_rng(1)
    return np.where(rng.random(shape) < signal, rng.normal(300, 3, shape), rng.uniform(1, 1000, shape)) // 1


def frames_of(code, shape, share):
    return np.where(np.random.default_rng(2).random(shape) < share, ticks(shape), code)


@pytest.mark.parametrize("code", [0, 1023, 65535, -1, np.nan])
@pytest.mark.parametrize(
    ("shape", "share"),
    [((400, 8, 8), 0.04), ((40, 16, 16), 0.3), ((50, 24, 32), 0.03), ((8, 8, 300), 0.7), ((5000,), 0.05)],
)
def test_timestamp_frames_are_not_read_as_counts(code, shape, share):
    np.save("a.npy", frames_of(code, shape, share))
    with pytest.raises(lp.InputError, match=f"timestamp frames.*--no-photon {code}\\."):
        lp.read("a.npy")


def test_the_user_or_the_file_can_insist_on_counts():
    values = frames_of(0, (4, 4, 300), 0.1)
    np.save("a.npy", values)
    np.savez("a.npz", counts=values)
    scan = lp.read("a.npy", no_photon="none")
    assert (scan.photons, scan.warnings) == (values.sum(), ())
    assert "--no-photon 0" in lp.read("a.npz").warnings[0]


@pytest.mark.parametrize("times", [ticks(3000), ticks(3000, 0.9), np.sort(ticks(200))])
def test_a_bare_list_of_times_is_refused_with_a_remedy_that_works(times):
    np.save("a.npy", times)
    scipy.io.savemat("a.mat", {"t": times[:, None]})
    for name in ("a.npy", "a.mat"):
        with pytest.raises(lp.InputError, match=r"arrival times.*--axes photon"):
            lp.read(name)
        scan = lp.read(name, axes="photon", gate="0:1000")
        assert np.array_equal(scan.pooled(), np.bincount(times.astype(int), minlength=1000))


def test_times_in_seconds_are_named_as_times():
    np.save("a.npy", ticks(500) * 1e-11)
    with pytest.raises(lp.InputError, match="arrival times"):
        lp.read("a.npy")


def test_a_list_for_each_pixel():
    np.save("a.npy", ticks((3, 4, 100)))
    assert "--axes row,col,photon" in lp.read("a.npy").warnings[0]
    assert (lp.read("a.npy", axes="row,col,photon").pixel_photons() == np.full((3, 4), 100)).all()


def histograms():
    rng, time = np.random.default_rng(3), np.arange(256)
    depth, bright = rng.uniform(20, 230, (8, 8, 1)), rng.uniform(0, 1, (8, 8, 1))
    for width in (0.2, 0.5, 1, 5):
        pulse = bright * np.exp(-0.5 * ((time - depth) / width) ** 2)
        for peak, floor in ((3, 0.01), (500, 0), (500, 0.02), (1e5, 0), (1e5, 3e3)):
            yield rng.poisson(peak * pulse + floor)
    steady = rng.poisson(2e4, (8, 8, 256))
    yield from (steady * (time % 2), steady * (time % 16 == 0), steady * (time > 99), steady.clip(0, 20_000))
    yield rng.poisson(2e4 * rng.uniform(0.85, 1.15, 256) * np.ones((8, 8, 1)))
    yield steady * (bright > 0.3)  # dead pixels
    yield 16 * rng.poisson(0.1 + 40 * pulse)
    yield rng.poisson(1e5 * np.exp(-time / 20) * (1 + bright))


def test_histograms_of_every_brightness_are_left_alone():
    for counts in histograms():
        for values in (counts, counts[3, 3]):
            np.save("a.npy", values)
            scan = lp.read("a.npy")
            assert (scan.photons, scan.warnings) == (values.sum(), ())


@pytest.mark.parametrize(
    ("name", "shape", "size"),
    [
        ("a.mat", (24, 16, 12), None),
        ("a.npy", (24, 16, 12), None),
        ("a.mat", (24, 16, 16), None),
        ("a.mat", (6, 4, 50), (6, 4)),
        ("a.mat", (6, 6, 3), (6, 6)),
        ("a.mat", (90, 6, 4), (6, 4)),
        ("a.npy", (3, 6, 6), (6, 6)),
        ("a.npy", (6, 6, 50), (6, 6)),
    ],
)
def test_the_axis_of_frames_is_guessed_only_where_it_is_clear(name, shape, size):
    np.save("a.npy", frames_of(0, shape, 0.3))
    scipy.io.savemat("a.mat", {"T": frames_of(0, shape, 0.3)})
    if size:
        assert lp.read(name, no_photon=0).shape[:2] == size
        return
    with pytest.raises(lp.InputError, match="--axes row,col,frame"):
        lp.read(name, no_photon=0)


def write_cells(times):
    cells = np.empty((2, 2), object)
    for row, col in np.ndindex(2, 2):
        cells[row, col] = times[:, row, col][times[:, row, col] != 65535]
    scipy.io.savemat("cells.mat", {"times": cells})


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize("more", [{}, {"dead_time": "50ns", "period": "200ns"}])
def test_pile_up_counts_the_photons_outside_the_gate(backwards, more):
    times = np.where(FIRST == 200, 65535, 199 - FIRST if backwards else FIRST)
    np.save("frames.npy", times)
    write_cells(times)
    np.save("cube.npy", CUBE)
    flags = {"pulses": PULSES, "bin_width": "1ns", **more}
    cube = lp.read("cube.npy", gate="120:180", **flags)
    flags |= {"reversed": backwards, "gate": "20:80" if backwards else "120ns:180ns"}
    for scan in (
        lp.read("frames.npy", no_photon=65535, **flags),
        lp.read_frames("frames.npy", no_photon=65535, frames_per_step=PULSES, **flags)[0],
        lp.read("cells.mat", **flags),
    ):
        assert np.array_equal(scan.counts(), cube.counts())
        np.testing.assert_allclose(scan.dwell, cube.dwell)
        assert scan.start == (0 if backwards else 120)
    if not more:
        cube = cube.without_pile_up()
        assert cube.photons / cube.dwell.sum() / PULSES == pytest.approx(FLUX[120:180].sum(), rel=0.05)


def test_a_stray_time_does_not_stretch_the_window_for_pile_up():
    times = np.where(FIRST == 200, 65535, FIRST)
    times[0, 0, 0] = 2**31
    np.save("a.npy", times)
    flags = {"pulses": PULSES, "bin_width": "1ns", "dead_time": "50ns", "period": "200ns"}
    assert lp.read("a.npy", no_photon=65535, gate="120:180", **flags).bins == 60


@pytest.mark.parametrize("last", [760, 1023])
def test_reversed_times_count_from_the_gate_and_never_from_the_photons(last):
    np.save("a.npy", np.array([700, 700, 700, 0, 5, last]))
    for gate in (None, "0:"):
        with pytest.raises(lp.InputError, match="--gate 0:1024"):
            lp.read("a.npy", no_photon=0, reversed=True, gate=gate)
    assert lp.read("a.npy", no_photon=0, reversed=True, gate="0:1024").pooled().argmax() == 323
