"""Bayesian single-photon lidar: photons in, 3D scenes with uncertainty out. docs/api.md lists all that is public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lidar_ppl import distributions, models, planning, priors, scanning, scenes
    from lidar_ppl._compute.compiled_code import keep_compiled_code
    from lidar_ppl._util.errors import FitWarning, InputError
    from lidar_ppl.checking.arviz_groups import add_predictive
    from lidar_ppl.checking.comparison import compare
    from lidar_ppl.checking.predictive import replicate
    from lidar_ppl.checking.residuals import residuals
    from lidar_ppl.fitting import fit
    from lidar_ppl.inference import kernels
    from lidar_ppl.inference.evidence.differentiable import log_bayes_factor
    from lidar_ppl.inference.learning import mmle
    from lidar_ppl.io.export.folder import save
    from lidar_ppl.io.export.single_file import write
    from lidar_ppl.io.reading import read
    from lidar_ppl.io.result_file import load
    from lidar_ppl.measurement.calibrated import Instrument
    from lidar_ppl.measurement.calibration.recordings import calibrate
    from lidar_ppl.measurement.classes import Classes
    from lidar_ppl.measurement.corrections import correct
    from lidar_ppl.measurement.response import Response
    from lidar_ppl.measurement.scan import Scan
    from lidar_ppl.models.classification.class_priors import fit_classes
    from lidar_ppl.plotting.overview import overview
    from lidar_ppl.plotting.report.page import report
    from lidar_ppl.results.frames import select_frame
    from lidar_ppl.results.reflectivity import reflectivity
    from lidar_ppl.results.sheets import select_sheets, sheets
    from lidar_ppl.results.tree import learned
    from lidar_ppl.streaming.stream import Stream
    from lidar_ppl.tiling.fitting import fit_large
    from lidar_ppl.tiling.sequence import read_frames

__all__ = [
    "Classes",
    "FitWarning",
    "InputError",
    "Instrument",
    "Response",
    "Scan",
    "Stream",
    "add_predictive",
    "calibrate",
    "compare",
    "correct",
    "distributions",
    "fit",
    "fit_classes",
    "fit_large",
    "keep_compiled_code",
    "kernels",
    "learned",
    "load",
    "log_bayes_factor",
    "mmle",
    "models",
    "overview",
    "planning",
    "priors",
    "read",
    "read_frames",
    "reflectivity",
    "replicate",
    "report",
    "residuals",
    "save",
    "scanning",
    "scenes",
    "select_frame",
    "select_sheets",
    "sheets",
    "write",
]  # fmt: skip

# Loaded on first use, so that `lidar-ppl --help` does not wait for JAX.
_HOMES = {
    "Classes": "measurement.classes",
    "FitWarning": "_util.errors",
    "InputError": "_util.errors",
    "Instrument": "measurement.calibrated",
    "Response": "measurement.response",
    "Scan": "measurement.scan",
    "Stream": "streaming.stream",
    "add_predictive": "checking.arviz_groups",
    "calibrate": "measurement.calibration.recordings",
    "compare": "checking.comparison",
    "correct": "measurement.corrections",
    "fit": "fitting",
    "fit_classes": "models.classification.class_priors",
    "fit_large": "tiling.fitting",
    "keep_compiled_code": "_compute.compiled_code",
    "learned": "results.tree",
    "load": "io.result_file",
    "log_bayes_factor": "inference.evidence.differentiable",
    "mmle": "inference.learning",
    "overview": "plotting.overview",
    "read": "io.reading",
    "read_frames": "tiling.sequence",
    "reflectivity": "results.reflectivity",
    "replicate": "checking.predictive",
    "report": "plotting.report.page",
    "residuals": "checking.residuals",
    "save": "io.export.folder",
    "select_frame": "results.frames",
    "select_sheets": "results.sheets",
    "sheets": "results.sheets",
    "write": "io.export.single_file",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("lidar-ppl")
    if name in _HOMES:
        home = import_module(f"{__name__}.{_HOMES[name]}")
        import_module(f"{__name__}._util.struct").register_pytrees()  # the caller may pass a scan to JAX
        return getattr(home, name)
    if name in __all__:
        return import_module(f"{__name__}.{'inference.' * (name == 'kernels')}{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
