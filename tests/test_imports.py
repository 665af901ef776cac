"""What the package loads, and when."""

import subprocess
import sys

import numpy as np
import pytest

READING = """
import sys, lidar_ppl as lp
scan = lp.read(sys.argv[1], irf_fwhm="3ps", bin_width="1ps")
print(sorted({"jax", "matplotlib", "plyfile", "xarray"} & set(sys.modules)))
import jax
print(jax.jit(lambda response: response.values.sum().round(3))(scan.response))
"""


@pytest.mark.slow
def test_reading_loads_no_large_library_and_jax_still_takes_its_records(tmp_path):
    np.save(path := tmp_path / "counts.npy", np.ones((2, 3, 40), int))
    done = subprocess.run([sys.executable, "-c", READING, path], capture_output=True, text=True)
    assert done.stdout.split() == ["[]", "1.0"], done.stderr
