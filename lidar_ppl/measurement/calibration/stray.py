"""Learns all the light that is no surface of the scene, and says what was found."""

import numpy as np

from lidar_ppl.measurement.calibration.blocks import SIDE, Blocks
from lidar_ppl.measurement.calibration.fog_banks import learn_fog_banks
from lidar_ppl.measurement.calibration.glare import learn_glare
from lidar_ppl.measurement.calibration.window_return import learn_window
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.measurement.stray_light import FOG, GLARE, MAPS, WINDOW, StrayLight

_FEWEST_CELLS = 8
_LIT = 0.5  # A note counts the pixels that get more than so many photons of a term.


def with_stray_light(scan: Scan) -> Scan:
    """Return the scan with the stray light that its photons show, and with a note on each kind."""
    response = scan.require_response()
    too_small = min(scan.rows, scan.cols) < SIDE or scan.bins < _FEWEST_CELLS * max(response.fwhm, 1)
    if scan.stray is not None or too_small or scan.bands > 1 or response.pixels or not scan.photons:
        return scan
    blocks = Blocks.of(scan)
    window = learn_window(blocks)
    glare, warnings = learn_glare(blocks, window)
    parts = [x for x in (window, *learn_fog_banks(blocks), glare) if x]
    if not parts:
        return scan
    stray = StrayLight.joined(parts)
    return scan.replace(stray=stray, warnings=(*scan.warnings, *warnings)).noting(
        *(_note(scan, stray.of_kind(x)) for x in dict.fromkeys(stray.kinds))
    )


def _note(scan: Scan, stray: StrayLight) -> str:
    stray, kind = stray.scaled(scan.whole_dwell()), stray.kinds[0]
    photons, peak = stray.photons(), scan.input_bins()[np.argmax(stray.amounts.sum((0, 1)) @ stray.shapes)]
    lit = photons >= min(_LIT, photons.max())
    mean = float(f"{photons[lit].mean():.2g}")
    cause = {
        WINDOW: f"a return at bin {peak} in all pixels, with a scene behind it, is taken for the sensor's window",
        FOG: f"a broad return around bin {peak}, which no pixel has from one depth, is taken for fog",
        GLARE: f"light around the brightest returns, near bin {peak}, is taken for glare or crosstalk",
    }[kind]
    return (
        f"{cause}: about {mean:,g} photons in each of {lit.sum():,} pixels, which are in the map "
        f"{MAPS[kind]} (--background-shape flat keeps them as surfaces)"
    )
