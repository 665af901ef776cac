"""A full disk, a second run, a killed one, and requests for more memory than there is."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import lidar_ppl as lp
from lidar_ppl._util.files import claimed, whole_files
from tests.reference import BINS, INSTRUMENT

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs flock and setrlimit")
SMALL_DISK = """
import resource, signal, sys
from pathlib import Path
import numpy as np, xarray as xr
from lidar_ppl._util.errors import InputError
from lidar_ppl._util.files import whole_files
from lidar_ppl.io.export.netcdf import appending, write_netcdf

signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (500_000, 500_000))
for first, more in (10**3, 10**3), (10**5, 0), (10, 10**5):
    try:
        with whole_files(Path(sys.argv[1]), "result.nc") as (path,):
            write_netcdf(xr.Dataset({"first": ("x", np.ones(first))}), path)
            with appending(path, 8 * more) as file:
                file.dimensions["y"] = more
                file.create_variable("more", ("y",), data=np.ones(more))
    except InputError as error:
        print(error)
"""


def test_a_full_disk_gives_a_message_and_keeps_the_earlier_file(tmp_path):
    import xarray as xr

    done = subprocess.run([sys.executable, "-c", SMALL_DISK, tmp_path], capture_output=True, text=True)
    assert (done.returncode, done.stderr, done.stdout.count("free some space")) == (0, "", 2)
    (kept,) = tmp_path.iterdir()
    assert xr.load_dataset(kept, engine="h5netcdf")["more"].sum() == 1000
    assert kept.stat().st_size < 50_000  # the room that was reserved is given back


def test_a_folder_in_use_is_refused(tmp_path):
    def second_run():
        with claimed(tmp_path / "out"):
            return "claimed"

    with ThreadPoolExecutor(1) as pool:
        with claimed(tmp_path / "out"), claimed(tmp_path / "out"):
            assert "in use by another run" in str(pool.submit(second_run).exception())
        assert pool.submit(second_run).result() == "claimed"
    assert not list(tmp_path.iterdir())


def test_only_abandoned_files_are_cleared(tmp_path):
    (tmp_path / ".unfinished-killed").mkdir()
    (tmp_path / ".unfinished-killed" / "result.nc").write_text("half")
    with whole_files(tmp_path, "points.las") as (path,):
        path.write_text("still being written")
        with claimed(tmp_path):
            pass
    assert [path.name for path in tmp_path.iterdir()] == ["points.las"]


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("surface", {"draws": 10**9}),
        ("spatial-detection", {"draws": 10**9}),
        ("multi-return", {"warmup": 2 * 10**9, "chains": 8}),
        ("surface", {"engine": "general", "draws": 10**8, "target_ess": 400}),
    ],
)
def test_too_many_draws_are_refused_with_their_memory(model, options):
    scan = lp.Scan.from_counts(np.ones((4, 6, BINS), int), **INSTRUMENT)
    with pytest.raises(lp.InputError, match=r"draws=\d+.* would need about [\d,]+ GB"):
        lp.fit(scan, model, **options)
