"""A full disk, a second run, a killed one, and requests for more memory than there is."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

import lidar_ppl as lp
from lidar_ppl._util.files import check_writable, claimed, whole_files
from lidar_ppl._util.ownership import RECORD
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
    (kept,) = set(tmp_path.iterdir()) - {tmp_path / RECORD}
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


KILLED = """
import os, sys
from pathlib import Path
from lidar_ppl._util.files import claimed, whole_files

with claimed(Path(sys.argv[1])), whole_files(Path(sys.argv[1]), "result.nc") as (path,):
    path.write_text("half")
    os._exit(0)
"""


def test_only_abandoned_files_are_cleared(tmp_path):
    subprocess.run([sys.executable, "-c", KILLED, tmp_path], check=True)
    assert [path.read_text() for path in tmp_path.glob(".*/result.nc")] == ["half"]
    own = [".lidar_ppl-notes", ".unfinished-abcd1234", ".unfinished-thesis"]
    for name in own:
        (tmp_path / name).mkdir()
    with whole_files(tmp_path, "points.las") as (path,):
        path.write_text("still being written")
        with claimed(tmp_path):
            pass
    assert {path.name for path in tmp_path.iterdir()} == {*own, RECORD, "points.las"}


def test_a_folder_that_denies_writing_is_tried_only_once(tmp_path, monkeypatch):
    """On Windows, `tempfile` takes this error for a name that is in use, and tries the next."""
    attempts = []

    def denied(path, *_, **__):
        attempts.append(path)
        assert len(attempts) == 1
        raise PermissionError(13, "Permission denied")

    with monkeypatch.context() as patch:
        patch.setattr("os.open", denied)
        patch.setattr("tempfile._os", SimpleNamespace(**vars(os) | {"name": "nt"}))
        with pytest.raises(lp.InputError, match="Permission denied; choose another folder"):
            check_writable(tmp_path / "out")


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
