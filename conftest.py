"""Shared by the tests and the docstring examples."""

import os

import jax
import pytest


def pytest_configure(config: pytest.Config) -> None:
    # Compiling takes most of the suite's time: unoptimised code halves it, and workers and later runs share it.
    os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
    jax.config.update("jax_compilation_cache_dir", str(config.rootpath / ".jax_cache"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.5)
