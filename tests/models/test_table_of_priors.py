"""Every cell of the manual's table of priors can be fitted as it stands, with no other option given."""

import runpy
from pathlib import Path
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
import pytest

import lidar_ppl as lp
from lidar_ppl.fitting import resolve
from tests.reference import BAND_IRFS, INSTRUMENT, band_histograms, histograms

pytestmark = pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")
ROOT, SPECTRA, DEPTH = Path(__file__).parents[2], np.array([[4, 8, 16.0], [16, 8, 4]]), 30
NOTES = {"sampler": "a Gibbs sampler", "general": "the general engine"}


class Cell(NamedTuple):
    engine: str
    model: str
    slot: str
    prior: str
    one_return: bool

    def __str__(self):
        return "-".join(self[:4]).replace("`", "").replace(" ", "_")


def read_cells():
    lines = (
        (ROOT / "docs/engines.md").read_text(encoding="utf-8").split("| slot | prior |")[1].split("\n\n")[0]
    )
    models, _, *rows = ([x.strip() for x in line.strip("|").split("|")] for line in lines.splitlines())
    return [
        Cell(engine.rstrip("¹"), model.strip("`"), slot.strip("`"), prior, engine.endswith("¹"))
        for slot, prior, *engines in rows
        for model, engine in zip(models, engines, strict=True)
        if engine != "–"
    ]


CELLS = read_cells()


@pytest.fixture(scope="module")
def routes():
    """The script that makes the table, which has an example of each kind of prior."""
    return runpy.run_path(str(ROOT / "inference/routes.py"))


def wall(size, with_bands=False):
    rng, depth = np.random.default_rng(0), np.full(size, DEPTH)
    if not with_bands:
        return lp.Scan.from_counts(histograms(rng, 20, depth, 2), **INSTRUMENT)
    counts = band_histograms(rng, SPECTRA[np.indices(size)[1] // 2 % 2], depth, np.ones(3))
    known = {
        "irf": BAND_IRFS,
        "endmembers": SPECTRA.T,
        "classes": lp.Classes.of(5 + 0 * SPECTRA, 5 / SPECTRA),
    }
    return lp.Scan.from_counts(counts, **INSTRUMENT | known)


def model_and_scan(cell, routes):
    kind, own = lp.models.BY_NAME[cell.model], {"max_returns": 1} if cell.one_return else {}
    return kind(**{cell.slot: routes["PRIORS"][cell.slot][cell.prior]}, **own), wall(
        routes["SIZE"], kind.takes_bands
    )


def assert_finds_the_wall(result, engine):
    assert result["maps"]["detected"].all()
    np.testing.assert_allclose(result["maps"]["depth_bin"], DEPTH, atol=3)
    assert [x for x, words in NOTES.items() if words in result.attrs["notes"]] == [
        x for x in NOTES if x == engine
    ]


@pytest.mark.long
@pytest.mark.parametrize("cell", CELLS, ids=str)
def test_a_cell_is_fitted_by_its_engine(cell, routes):
    model, scan = model_and_scan(cell, routes)
    assert_finds_the_wall(lp.fit(scan, model, progress=False), cell.engine)


@pytest.mark.slow
def test_the_sampler_of_each_cell_is_built_and_learns_the_means_that_are_unset(routes):
    """Compiling the chains is most of a fit's cost, and this stops before it."""
    for cell in (x for x in CELLS if x.engine == "sampler" and x.model != "classification"):
        model, scan = model_and_scan(cell, routes)
        engine = resolve(model, {}).engine
        built, sampler = engine.build(*engine.prepare(model, scan))
        for name in ("signal", "background"):
            unset = getattr(built, name).mean is None
            assert not unset or "mean" in sampler.learnable[name].unset_ranges(), cell


@pytest.mark.slow
def test_a_distribution_of_depths_is_fitted_with_the_photons_means_unset(routes):
    scan = wall(routes["SIZE"])
    result = lp.fit(scan, lp.models.Surface(depths=dist.Uniform(10.0, 50.0)), progress=False)
    assert_finds_the_wall(result, "sampler")
    learned = lp.learned(result)
    assert learned["signal_photons"] == pytest.approx(20, rel=0.2)
    assert learned["background_photons"] == pytest.approx(2, rel=0.5)
