"""What is public keeps working: a line of interface.txt may gain optional arguments, and never loses anything."""

import re
from pathlib import Path

from tests.release import interface

PINNED = Path(__file__).with_name("interface.txt").read_text(encoding="utf-8").splitlines()
ROOT = Path(__file__).parents[2]


def test_all_that_is_pinned_is_still_there():
    assert set(PINNED) - {*interface.required(), *interface.members()} == set()


def test_nothing_is_public_without_being_pinned():
    assert set(interface.required()) - set(PINNED) == set()


def test_every_public_name_is_documented():
    quoted = re.findall(r"`([^`]+)`", (ROOT / "docs/api.md").read_text(encoding="utf-8"))
    names = {part for line in PINNED if line.startswith("lp.") for part in line.split("(")[0].split(".")}
    infos = {name for name in names if name.endswith(("Info", "State"))}
    assert names - infos - set(re.findall(r"\w+", " ".join(quoted))) == set()
    for name, value in interface.exported():
        if callable(value) and ".kernels." not in name:
            assert value.__doc__, name
            assert not value.__doc__.startswith(f"{value.__name__}("), name  # as a dataclass makes one up


def test_every_public_parameter_is_explained():
    assert list(interface.unexplained(PINNED)) == []
