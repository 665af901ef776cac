"""Shared by the tests, the docstring examples and the notebooks."""

import gc
import os
from importlib.metadata import version

import pytest


def pytest_configure(config: pytest.Config) -> None:
    # Compiling takes most of the suite's time. Unoptimised code halves it, and one cache serves all workers, their
    # subprocesses, the notebooks' kernels and later runs. JAX reads these when it is imported, which is after this.
    flags = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
    if version("jaxlib").startswith(
        "0.10."
    ):  # the last line with the older emitters, which compile a fifth faster
        flags += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    # Many tests compare two fits exactly, and a GPU adds scattered values in a fixed order only if it is told to.
    flags += " --xla_gpu_deterministic_ops=true"
    os.environ.setdefault("XLA_FLAGS", flags)
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(config.rootpath / ".jax_cache"))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    # Each worker has one core, and tracing makes many objects, for which JAX would also record where they were made.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    gc.set_threshold(100_000, 50, 100)
