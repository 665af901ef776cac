import re
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import lidar_ppl as lp
from lidar_ppl.io.arrays.recordings import Choice
from lidar_ppl.io.text.counts import read_curves, read_text

TICKS = np.random.default_rng(0).integers(100, size=400)
HISTOGRAM = np.bincount(TICKS, minlength=100)


def save(tmp_path, header, row, more=""):
    rows = [
        row.format(at=at, sync=7 * at, ch=at % 2, tick=tick, ps=16 * tick) for at, tick in enumerate(TICKS)
    ]
    (tmp_path / "a.csv").write_text("\n".join([header, *rows, more]))
    return tmp_path / "a.csv"


@pytest.mark.parametrize(
    ("header", "row", "more"),
    [
        ("nsync,channel,dtime", "{sync},{ch},{tick}", ""),
        ("time,dtime,channel,marker", "{sync},{tick},{ch},0", "9999,0,-1,0\n9999,0,0,2"),
        ("record type channel truetime dtime", "{at} CHN {ch} {sync} {tick}", "400 MAR 2 9999 0"),
        ("MacroTime;MicroTime;energy", "{sync};{tick};3", ""),
        (",time (ps)", "{at},{ps}", ""),
        ("time (ps)", "{ps}", ""),
        ("Time (ps) Channel", "{ps} {ch}", ""),
        ("event,photon_time_ps", "{at},{ps}", ""),
        ("detector,time of flight (picoseconds)", "{ch},{ps}", ""),
        ("pulse,dtime (16 ps)", "{sync},{tick}", ""),
        ("timestamps", "{tick}", ""),
        ("ArrivalTimes", "{tick}", ""),
        ("ps", "{ps}", ""),
    ],
)
def test_columns_of_times_are_photons(tmp_path, header, row, more):
    scan = lp.read(save(tmp_path, header, row, more), bin_width="16ps", gate="0:100")
    assert (scan.pooled().tolist(), scan.warnings) == (HISTOGRAM.tolist(), ())


def test_detectors_are_summed_or_chosen(tmp_path):
    path = save(tmp_path, "nsync,channel,dtime", "{sync},{ch},{tick}")
    assert "summed channels 0, 1" in " ".join(lp.read(path).notes)
    assert np.array_equal(
        lp.read(path, channel=1, gate="0:100").pooled(), np.bincount(TICKS[1::2], minlength=100)
    )


def test_histograms_one_below_another_need_their_counts_named(tmp_path):
    rows = "".join(f"{at // 20},{at % 20},{tick}\n" for at, tick in enumerate(TICKS[:40]))
    (tmp_path / "a.csv").write_text("zone,bin,value\n" + rows)
    with pytest.raises(lp.InputError, match="head their counts"):
        lp.read(tmp_path / "a.csv", pixels="1x2")


def test_numbered_pixels(tmp_path):
    scan = lp.read(save(tmp_path, "zone,bin,counts", "{ch},{tick},2"), pixels="2x1")
    assert scan.pixel_photons().tolist() == [[400], [400]]


@pytest.mark.parametrize(
    ("header", "row", "more", "cause"),
    [
        ("channel,timestamp", "{ch},{sync}", "0,9999", "since the last sync"),
        ("zone,bin", "{ch},{tick}", "", "--pixels 1x2"),
        ("nsync,dtime", "{sync},{tick}", "9999,", "empty cells"),
        ("nsync,dtime", "{sync},{tick}", "9999,99999999999", "--gate"),
        ("height,time", "{ch},{tick}", "", "list of photons"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, header, row, more, cause):
    with pytest.raises(lp.InputError, match=cause):
        lp.read(save(tmp_path, header, row, more))


@pytest.mark.parametrize(
    ("width", "warning"),
    [("25ps", "16 ps.*1 or 2 ticks.*32ps"), ("10ps", "0 or 1 ticks.*16ps"), ("48ps", None)],
)
def test_bins_that_are_no_multiple_of_the_tick_give_a_warning(tmp_path, width, warning):
    found = lp.read(save(tmp_path, "time (ps)", "{ps}"), bin_width=width).warnings
    assert len(found) == bool(warning)
    assert all(re.search(warning, text) for text in found)


def test_ticks_are_found_in_rounded_times(tmp_path):
    np.savetxt(tmp_path / "a.csv", TICKS * 0.078125, "%.3f", header="t (ns)")
    assert "78.1" in lp.read(tmp_path / "a.csv", bin_width="100ps").warnings[0]
    scan = lp.read(tmp_path / "a.csv", bin_width="78.125ps", gate="0:100")
    assert (scan.pooled().tolist(), scan.warnings) == (HISTOGRAM.tolist(), ())


def test_continuous_times_give_no_comb_and_times_with_no_unit_do(tmp_path):
    np.savetxt(tmp_path / "a.csv", np.random.default_rng(0).normal(5, 0.1, 2000), header="t (ns)")
    assert not lp.read(tmp_path / "a.csv", bin_width="25ps").warnings
    assert "step by 16" in lp.read(save(tmp_path, "time", "{ps}")).warnings[0]


def test_a_response_may_be_a_list_of_photons(tmp_path):
    times = 16 * np.random.default_rng(0).normal(100, 5, 5000).round()
    np.savetxt(tmp_path / "irf.csv", times, "%d", header="time (ps)")
    scan = lp.read(save(tmp_path, "bin", "{tick}"), bin_width="8ps", irf=tmp_path / "irf.csv")
    assert scan.response.fwhm == pytest.approx(2 * 5 * 2.355, rel=0.1)


HEADINGS = (
    "row col zone band frame channel marker nsync dtime time t_ps counts index bin_0 bin_1 bin_2 0 1 2 a"
)
CELLS = [*"0011223", "", "-1", "0.5", "2.491", '"2,491"', "1e999", "1e300", "99999999999", "MAR"]


@settings(max_examples=500, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.sampled_from([*HEADINGS.split(), ""]), min_size=1, max_size=6),
    st.lists(st.lists(st.sampled_from(CELLS), min_size=6, max_size=6), min_size=1, max_size=5),
    st.sampled_from([{}, {"pixels": "1x2"}, {"axes": "bin,col"}, {"bin_width": "5ps"}, {"channel": 1}]),
)
def test_any_table_gives_a_scan_or_an_error_that_knows_its_cause(tmp_path, header, rows, flags):
    path = tmp_path / "a.csv"
    path.write_text("\n".join(",".join(row[: len(header)]) for row in [header, *rows]))
    for attempt in (lambda: read_text(path, Choice(**flags)), lambda: read_curves(path)):
        with suppress(lp.InputError):
            attempt()


def delays(spread, background):
    rng = np.random.default_rng(0)
    return np.where(
        rng.random(2000) < background, rng.uniform(0, 12500, 2000), rng.normal(7000, spread, 2000)
    )


@pytest.mark.parametrize(
    ("columns", "form", "flags"),
    [
        ([delays(50, 0.5)], "%d", {}),
        ([delays(50, 0.5)[None]], "%d", {}),
        ([np.sort(delays(50, 0.5))], "%d", {}),
        ([delays(50, 0) / 1000], "%.4f", {}),
        ([np.arange(2000), delays(50, 0.2)], "%d", {}),
        ([delays(50, 0.2), np.arange(2000) ** 2], "%d", {"channel": 0}),
        ([delays(50, 0.2), np.arange(2000) ** 2], "%d", {"channel": 1}),
    ],
)
def test_a_bare_list_of_times_is_no_histogram(tmp_path, columns, form, flags):
    np.savetxt(tmp_path / "a.txt", np.column_stack(columns), form, ";")
    with pytest.raises(lp.InputError, match=r"arrival times.*'delay \(ps\)'"):
        lp.read(tmp_path / "a.txt", **flags)


@pytest.mark.parametrize(("spread", "background"), [(5, 0), (80, 0), (300, 0), (50, 0.01)])
def test_times_from_one_return_alone_give_a_warning(tmp_path, spread, background):
    np.savetxt(tmp_path / "a.txt", delays(spread, background), "%d")
    assert "arrival times" in lp.read(tmp_path / "a.txt").warnings[0]
    np.savetxt(tmp_path / "a.txt", delays(spread, background), "%d", header="counts")
    assert not lp.read(tmp_path / "a.txt").warnings


@pytest.mark.parametrize("width", [0.1, 3, 100])
@pytest.mark.parametrize("level", [0.1, 40, 10**5])
def test_a_bare_histogram_is_not_doubted(tmp_path, width, level):
    rate = level * (1 + 20 * np.exp(-0.5 * ((np.arange(1000) - 300) / width) ** 2))
    np.savetxt(tmp_path / "a.txt", np.random.default_rng(0).poisson(rate), "%d")
    assert not lp.read(tmp_path / "a.txt").warnings


@pytest.mark.parametrize(
    ("text", "sensor"),
    [
        ("sep=,\n#Raw,65,0," + "14," * 128 + "\n#Obj,65,0,23,9,200000,300,200", "TMF882x"),
        ("#HLONG01;" + "14;" * 128, "TMF882x"),
        ("streamcount,cnh__hist_bin_0_a0,cnh__hist_bin_1_a0\n0,1.125,2.25\n1,0.5,2\n2,1,1", "VL53L8CH"),
    ],
)
def test_a_sensors_log_is_refused_by_name(tmp_path, text, sensor):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(lp.InputError, match=sensor):
        lp.read(tmp_path / "a.csv")
