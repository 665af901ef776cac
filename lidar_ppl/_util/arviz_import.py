"""Imports ArviZ when it is first needed, since that takes seconds."""

import os
import tempfile
import warnings
from importlib import import_module
from types import ModuleType

_CACHE = "XDG_CACHE_HOME"


def import_arviz() -> ModuleType:
    """Release 0.23 announces 1.x once a day, and fails to import if it cannot write the day into the user's cache."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        try:
            return import_module("arviz")
        except OSError:
            return _with_temporary_cache()


def _with_temporary_cache() -> ModuleType:
    before = os.environ.get(_CACHE)
    with tempfile.TemporaryDirectory() as folder:
        os.environ[_CACHE] = folder
        try:
            return import_module("arviz")
        finally:
            del os.environ[_CACHE]
            os.environ.update({} if before is None else {_CACHE: before})
