"""An option or a prior that would have no effect is refused by name."""

import numpy as np
import pytest

import lidar_ppl as lp
from lidar_ppl.fitting import resolve
from lidar_ppl.models import (
    Classification,
    FastDetection,
    Layers,
    MultiReturn,
    SpatialDetection,
    Unmixing,
    Video,
)
from lidar_ppl.priors import DepthField, Gamma, GammaField, SecondOrderField
from tests.io.tracks import short_profile
from tests.reference import BAND_IRFS, BINS, INSTRUMENT

SPECTRA = np.array([[1, 2, 4.0], [4, 2, 1]])
SCAN = lp.Scan.blank((2, 3, BINS), **INSTRUMENT)
BANDS = lp.Scan.blank(
    (2, 3, 3, BINS),
    **INSTRUMENT | {"irf": BAND_IRFS, "endmembers": SPECTRA.T, "classes": lp.Classes.of(SPECTRA, SPECTRA)},
)
BETWEEN_FRAMES = {"sideways_speed": 3, "radial_speed": 3, "change_rate": 0.1, "causal": True}


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (Layers(), {"engine": "general", "tails": False}, "tails=False steers the tuned solver alone"),
        (Layers(signal=GammaField(), stray_light=0.5), {}, "stray_light=0.5 steers the tuned solver alone"),
        (FastDetection(depths=DepthField(edge_weight=1)), {}, "no use for the edge_weight"),
        (SpatialDetection(depths=DepthField(edge_weight=1)), {}, "no use for the edge_weight"),
        (MultiReturn(returns=1, depths=DepthField(edge_weight=1)), {}, "no use for the edge_weight"),
        (SpatialDetection(depths=DepthField()), {"depths.edge_weight": 1}, "unknown option"),
        (MultiReturn(signal=Gamma(5.0), law="uniform"), {}, "no use for the prior of signal"),
        (MultiReturn(background=GammaField(), ambient=False), {}, "no use for the prior of background"),
        (Unmixing(background=GammaField(), ambient=False), {}, "no use for the prior of background"),
        (Unmixing(depths=SecondOrderField(), smooth_depth=False), {}, "no use for the prior of depths"),
        (Classification(), {"spatial": False, "neighbours": 4}, "no use for neighbours"),
    ],
)
def test_what_the_engine_would_ignore_is_refused(model, options, message):
    with pytest.raises(lp.InputError, match=message):
        lp.fit(BANDS if model.takes_bands else SCAN, model, **options)


@pytest.mark.parametrize("name", BETWEEN_FRAMES)
@pytest.mark.parametrize(("scan", "engine"), [(SCAN, "auto"), (SCAN, "general"), ([SCAN], "auto")])
def test_what_relates_frames_is_refused_on_one_scan(name, scan, engine):
    with pytest.raises(lp.InputError, match=f"{name} relates a frame to the others"):
        lp.fit(scan, "video", engine=engine, **{name: BETWEEN_FRAMES[name]})
    Video(**BETWEEN_FRAMES).check(SCAN)


@pytest.mark.parametrize("name", ["edge_weight", "slope_spread"])
def test_the_solver_of_one_line_refuses_what_only_an_image_uses(name):
    with pytest.raises(lp.InputError, match=f"one line of pixels has no use for {name}"):
        lp.fit(SCAN[0, :], "layers", **{name: 1})


@pytest.mark.parametrize("engine", ["auto", "general"])
@pytest.mark.parametrize("name", lp.models.BY_NAME)
def test_a_models_own_settings_are_accepted_back(name, engine):
    request = resolve(name, {"engine": engine})
    assert request.model.changed_options() == []
    scan = short_profile(3) if request.model.needs_profile else BANDS if request.model.takes_bands else SCAN
    request.with_options(**request.settings()).check(scan)
