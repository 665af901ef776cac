import os
from pathlib import Path

import pytest
from hypothesis import settings

from lidar_ppl._util.arviz_import import import_arviz
from lidar_ppl.cli import main

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")


def pytest_xdist_setupnodes():
    """ArviZ 0.23 stamps the day in a file on import, which fails if two workers do so at once. So import it first."""
    import_arviz()


@pytest.fixture
def measured():
    """Finds a file of measured photons, which are not ours to distribute."""

    def find(name):
        path = Path(os.environ.get("LIDAR_PPL_DATA", "../shared"), "data", name)
        if not path.exists():
            pytest.skip(f"{name} is not in $LIDAR_PPL_DATA/data")
        return path

    return find


@pytest.fixture
def run(capsys):
    """Runs the command line, and gives its exit code, stdout and stderr."""

    def command(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return command
