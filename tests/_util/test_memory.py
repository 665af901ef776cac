import psutil
import pytest

from lidar_ppl import InputError
from lidar_ppl._util import memory


@pytest.mark.parametrize(
    ("membership", "files", "limit"),
    [
        ("0::/", {"memory.max": "1000\n"}, 1000),
        ("0::/job/step", {"job/memory.max": "2000", "job/step/memory.max": "max"}, 2000),
        ("5:cpu:/a\n4:memory:/docker/abc\n0::/", {"memory/memory.limit_in_bytes": "3000"}, 3000),
        ("4:memory:/a", {"memory/a/memory.limit_in_bytes": str(2**63 - 4096)}, None),
        (None, {}, None),
    ],
)
def test_a_containers_limit_counts(tmp_path, monkeypatch, membership, files, limit):
    for name, text in (files | ({"membership": membership} if membership else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(memory, "_CONTROL_GROUPS", tmp_path)
    total = limit or psutil.virtual_memory().total
    assert memory.total_memory() == total
    memory.require_memory(0.4 * total, "this", "ask for less")
    with pytest.raises(InputError, match="ask for less"):
        memory.require_memory(0.6 * total, "this", "ask for less")
