"""The report, in a real Chromium."""

import base64
import json
import re
import shutil
import zlib

import numpy as np
import pytest

import lidar_ppl as lp
from lidar_ppl.plotting.chosen_pixel import example_at
from lidar_ppl.plotting.report import content, histograms
from lidar_ppl.plotting.report.packing import packed
from lidar_ppl.results.arviz_adapter import to_tree
from tests.release.test_stored_files import unpacked
from tests.tiling.scene import SCAN

pytestmark = pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")
HOSTILE = '</script><img src=x onerror="document.title=1"><!--<script> $title'


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api")
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    with api.sync_playwright() as driver:
        yield driver.chromium.launch(
            executable_path=program, args=["--enable-unsafe-swiftshader", "--use-angle=swiftshader"]
        )


@pytest.fixture
def show(browser, tmp_path):
    """Opens a report. Any console error, and any request but for the file itself, fails the test."""
    page, faults = browser.new_page(viewport={"width": 1280, "height": 900}), []
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(error.message))
    page.on("request", lambda x: x.url.startswith(("file:", "data:", "blob:")) or faults.append(x.url))

    def opened(report):
        page.goto(report.save(tmp_path / "report.html").as_uri())
        return settled(page)

    yield opened
    page.close()
    assert faults == []


@pytest.fixture(scope="module")
def result():
    return lp.fit(SCAN, "fast-detection", progress=False)


def settled(page):
    page.wait_for_selector("body[data-ready]", timeout=90_000)
    return page


def slide(page, name, value):
    page.locator(name).fill(str(value))
    settled(page)


def trace(page, plot, number, key):
    return np.array(page.evaluate(f"Array.from($('{plot}').data[{number}].{key})"), float)


def click_pixel(page, row, col):
    x, y = page.evaluate(
        """([row, col]) => {
            const plot = $("map"), box = plot.getBoundingClientRect(), { xaxis, yaxis } = plot._fullLayout;
            return [box.x + xaxis._offset + xaxis.l2p(col), box.y + yaxis._offset + yaxis.l2p(row)];
        }""",
        [row, col],
    )
    page.mouse.click(x, y)
    page.wait_for_selector(f"#values-title:has-text('Row {row}, column {col}:')")
    settled(page)


def listed(page, name):
    return float(page.locator(f"#values tr:has(td:text-is('{name}')) td").nth(1).inner_text().split()[0])


def test_a_click_shows_the_results_own_numbers_and_filters_count_its_points(show, result):
    page, maps = show(lp.report(result, SCAN.noting(HOSTILE), title=HOSTILE)), result["maps"]
    assert page.title() == page.locator("h1").inner_text() == HOSTILE
    row, col = map(int, np.argwhere(maps["detected"].values)[1234])
    click_pixel(page, row, col)
    assert listed(page, "distance_m") == pytest.approx(maps["distance_m"][row, col].item(), abs=6e-5)
    assert listed(page, "signal") == pytest.approx(maps["signal"][row, col].item(), rel=1e-3)
    assert np.array_equal(trace(page, "histogram", 0, "y"), SCAN.counts()[row, col])
    expected = example_at(to_tree(result), SCAN, (row, col))["expected"]
    np.testing.assert_allclose(trace(page, "histogram", 1, "y"), expected, rtol=1e-3)

    chance = (maps["presence"] * maps["depth_confidence"]).values[maps["detected"].values]
    assert trace(page, "cloud", 0, "z").size == chance.size
    slide(page, "#confidence", 0.9)
    assert 0 < np.sum(chance >= 0.9001) <= trace(page, "cloud", 0, "z").size <= np.sum(chance >= 0.8999)
    slide(page, "#confidence", 0)
    slide(page, "#far", 0.5)
    assert trace(page, "cloud", 0, "z").max() == pytest.approx(np.nanmedian(maps["distance_m"]), abs=2e-3)

    page.select_option("#map-name", "background")
    slide(page, "#high", 0.5)
    assert page.evaluate("$('map').data[0].zmax") == pytest.approx(np.median(maps["background"]), rel=1e-2)
    page.set_viewport_size({"width": 380, "height": 800})
    page.wait_for_function("document.documentElement.scrollWidth <= 380")


@pytest.mark.slow
def test_a_large_result_is_thinned_and_says_so(show, result, monkeypatch):
    monkeypatch.setattr(content, "_PIXELS", 600)
    monkeypatch.setattr(histograms, "_MOST_ENTRIES", 3000)
    page = show(lp.report(result, SCAN))
    assert re.search(r"one in 3 each way; histograms are summed", page.locator(".notice").inner_text())
    click_pixel(page, 12, 30)
    assert trace(page, "histogram", 0, "y").sum() == SCAN.pixel_photons()[12, 30]
    assert listed(page, "depth_bin") == pytest.approx(result["maps"]["depth_bin"][12, 30].item(), abs=0.006)


@pytest.mark.slow
def test_materials_are_chosen_by_names_that_stay_text(show, tmp_path):
    tree = to_tree(lp.load(unpacked("unmixing.nc", tmp_path)))
    names = [HOSTILE, *map(str, tree["maps"]["material"].values[1:])]
    tree["maps"] = maps = tree["maps"].to_dataset().assign_coords(material=names)
    page = show(lp.report(tree))
    assert [x.strip() for x in page.locator("#groups label").all_inner_texts()] == names
    page.locator("#groups input").first.uncheck()
    others = maps["detected"].values & (maps["abundance"].values.argmax(-1) > 0)
    assert trace(settled(page), "cloud", 0, "x").size == others.sum()
    assert "Robust spectral unmixing" in page.locator("#cite").inner_text()


@pytest.mark.slow
def test_one_histogram_has_no_map_and_no_cloud(show):
    scan = SCAN[5, 5]
    page = show(lp.report(lp.fit(scan, "fast-detection"), scan))
    assert [page.locator(f"#{x}-panel").is_visible() for x in ("map", "cloud", "pixel")] == [
        False,
        False,
        True,
    ]
    assert trace(page, "histogram", 0, "y").sum() == scan.photons


@pytest.mark.slow
def test_frames_are_played(show):
    result = lp.fit(lp.scenes.crossing(16, 5, signal=5)[0], "video", progress=False)
    page = show(lp.report(result))
    slide(page, "#frame", 3)
    assert trace(page, "cloud", 0, "z").size == result["maps"]["detected"][3].sum()
    click_pixel(page, 12, 4)
    np.testing.assert_allclose(trace(page, "histogram", 0, "y"), result["maps"]["distance_m"][:, 12, 4], 1e-6)
    page.click("#play")
    page.wait_for_selector("#frame-value:text-is('0')")


@pytest.mark.slow
def test_a_profile_shows_its_photons_and_heights(show, tmp_path):
    np.savez(tmp_path / "track.npz", **lp.scenes.track("300m")[0])
    scan = lp.read(tmp_path / "track.npz", segment="5m", irf_fwhm="1.6ns")
    result = lp.fit(scan, "fast-detection", progress=False)
    page = show(lp.report(result, scan))
    assert sum(trace(page, "profile", x, "x").size for x in (0, 1)) == result["photons"].sizes["photon"]
    np.testing.assert_allclose(trace(page, "profile", 2, "y"), result["maps"]["height_m"][0], atol=1e-3)


@pytest.mark.parametrize("values", [[3, 70000, 0], [20_000.0001, 20_000.0004, np.nan], [-1, 2], []])
def test_packing_keeps_the_numbers(values):
    found = packed(np.array(values))
    planes = np.frombuffer(zlib.decompress(base64.b64decode(found["packed"])), np.uint8)
    stored = planes.reshape(np.dtype(found["type"]).itemsize, -1).T.copy().view(found["type"]).ravel()
    np.testing.assert_allclose(stored.astype(float) + found["offset"], values, rtol=0, atol=1e-9)


def test_save_leaves_no_report_of_an_earlier_result(result, tmp_path):
    page = lp.write(result, tmp_path / "report.html").read_text("utf-8")
    assert json.loads(re.search(r'application/json">(.*?)</script>', page)[1])["model"] == "fast-detection"
    assert [x.name for x in lp.save(result, tmp_path)] == ["result.nc", "overview.png", "points.ply"]
    assert not (tmp_path / "report.html").exists()
    with pytest.raises(lp.InputError, match="give the scan that was fitted"):
        lp.report(result, SCAN[:5])


def test_overview_takes_a_pixel_and_limits(result):
    figure = lp.overview(result, SCAN, pixel=(3, 4), limits=(0.5, 0.9))
    assert "Row 3, column 4" in [axes.get_title() for axes in figure.axes]
    assert figure.axes[0].images[0].get_clim() == (0.5, 0.9)
    with pytest.raises(lp.InputError, match="give both pixel"):
        lp.overview(result, pixel=(3, 4))
