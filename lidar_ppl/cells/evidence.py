"""Each pixel's evidence for a surface in each cell of depth, as a labelled array."""

from typing import Any, ClassVar, NamedTuple

import xarray as xr

from lidar_ppl._compute.compiled_code import bound_compiled_code
from lidar_ppl._util.errors import InputError
from lidar_ppl._util.memory import require_memory
from lidar_ppl.inference.evidence.by_cell import CellGrid, log_bayes_factors
from lidar_ppl.measurement.calibration.preparing import prepared, with_detector_learned
from lidar_ppl.measurement.flat_background import within_recorded
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.independent_pixels import IndependentPixels, with_photon_means
from lidar_ppl.models.stray_light import with_one_background_shape
from lidar_ppl.results.maps import PIXEL

AXES = *PIXEL, "depth_bin"
_BYTES_PER_CELL = 24  # The way back holds about six arrays of float32.


class CellModel(IndependentPixels):
    """The pixels of `fast-detection`, before any prior ties them."""

    name: ClassVar = "cells"


class CellProblem(NamedTuple):
    """A scan as a fit prepares it, with its cells. `model` has the photon means, and `given` only the user's."""

    scan: Scan
    given: CellModel
    model: CellModel
    grid: CellGrid

    @classmethod
    def of(cls, recorded: Scan, signal_photons: Any, background_photons: Any) -> "CellProblem":
        if not isinstance(recorded, Scan):
            raise InputError(
                f"the scan is a {type(recorded).__name__}; make one with lp.read or lp.Scan.from_counts"
            )
        given = CellModel().with_options(signal_photons=signal_photons, background_photons=background_photons)
        given.check(recorded)
        recorded.require_bin_width()
        bound_compiled_code()
        recorded = within_recorded(recorded)
        scan = recorded.replace(profile=None) if recorded.profile else with_detector_learned(recorded)
        scan = with_one_background_shape(prepared(scan, given.settings()), given.name)
        grid = CellGrid.of(scan)
        require_memory(
            _BYTES_PER_CELL * scan.rows * scan.cols * grid.width.size,
            f"{grid.width.size:,} cells of depth in each of {scan.rows * scan.cols:,} pixels",
            "gate, rebin or crop the scan",
        )
        # That single pixels are too faint is no cause for a warning, since the user's prior is yet to join them.
        model, _ = with_photon_means(given, scan)
        return cls(scan.replace(profile=recorded.profile), given, model, grid)

    def evidence(self, progress: bool) -> xr.DataArray:
        scan, model = self.scan, self.model
        return xr.DataArray(
            log_bayes_factors(scan, model.signal, model.background, progress),
            {
                "row": range(scan.rows),
                "col": range(scan.cols),
                "depth_bin": scan.to_input_bins(self.grid.middle),
                "width_bin": ("depth_bin", self.grid.width * scan.stride),
            },
            AXES,
            "log_bayes_factor",
            {"signal_photons": model.signal.mean, "background_photons": model.background.mean},
        )


def evidence(
    scan: Scan, *, signal_photons: Any = None, background_photons: Any = None, progress: bool = True
) -> xr.DataArray:
    """Return each pixel's log Bayes factor for a surface in each cell of depth, against no surface.

    Signal and background are integrated out under the priors of `fast-detection`, and the scan is prepared as for a
    fit. Add a log-prior of your own to it, and `from_cells` makes the usual result of that.

    Args:
        scan: The photons and the instrument, in one band.
        signal_photons: The prior mean of a surface's photons at unit dwell, as a number or a map. None is learned.
        background_photons: The same for the background over the whole window.
        progress: Show a bar on stderr during long work.

    Returns:
        Finite values on (row, col, depth_bin). `depth_bin` is each cell's middle on the input's time axis, and
        `width_bin` its width there. The attributes hold the two photon means.
    """
    return CellProblem.of(scan, signal_photons, background_photons).evidence(progress)
