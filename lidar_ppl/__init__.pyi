# The public names. lazy-loader reads this file, as do editors and type checkers.

from . import distributions as distributions
from . import kernels as kernels
from . import models as models
from . import planning as planning
from . import priors as priors
from . import scanning as scanning
from . import scenes as scenes
from ._compute.compiled_code import keep_compiled_code as keep_compiled_code
from ._util.errors import FitWarning as FitWarning
from ._util.errors import InputError as InputError
from .calibrating import calibrate as calibrate
from .checking.arviz_groups import add_predictive as add_predictive
from .checking.comparison import compare as compare
from .checking.predictive import replicate as replicate
from .checking.residuals import residuals as residuals
from .checking.sbc import sbc as sbc
from .fitting import fit as fit
from .inference.evidence.differentiable import log_bayes_factor as log_bayes_factor
from .inference.learning import mmle as mmle
from .io.export.folder import save as save
from .io.export.single_file import write as write
from .io.loading import load as load
from .io.reading import read as read
from .measurement.calibrated import Instrument as Instrument
from .measurement.classes import Classes as Classes
from .measurement.corrections import correct as correct
from .measurement.response import Response as Response
from .measurement.scan import Scan as Scan
from .measuring.changes import change as change
from .measuring.measure import add_draws as add_draws
from .measuring.measure import measure as measure
from .models.classification.class_priors import fit_classes as fit_classes
from .plotting.overview import overview as overview
from .plotting.paper import figure as figure
from .plotting.report.page import report as report
from .results.frames import select_frame as select_frame
from .results.reflectivity import reflectivity as reflectivity
from .results.sheets import select_sheets as select_sheets
from .results.sheets import sheets as sheets
from .results.tree import learned as learned
from .streaming.stream import Stream as Stream
from .tiling.fitting import fit_large as fit_large
from .tiling.sequence import read_frames as read_frames
from .training.run import train as train

__version__: str
