"""What the package loads, and when."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import lidar_ppl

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


def test_numpyro_itself_is_imported_before_any_of_its_modules():
    """ArviZ 1.x leaves a lazy NumPyro in `sys.modules`. Python then runs the first of its modules that is imported
    twice, and the second copy of `numpyro.distributions` lacks what `numpyro.factor` needs."""
    for path in Path(lidar_ppl.__file__).parent.rglob("*.py"):
        first = re.search(r"^ *(?:from|import) (numpyro\S*)", path.read_text(encoding="utf-8"), re.MULTILINE)
        assert first is None or first[1] == "numpyro", path
