import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest

import lidar_ppl as lp
from lidar_ppl._compute import compiled_code

SESSION = """
import sys, jax, lidar_ppl as lp
jax.jit(lambda x: x - 1)(1.0)  # JAX has looked at its settings before the call
lp.keep_compiled_code(sys.argv[1])
print(jax.jit(lambda x: 3 * x)(2.0))
"""


@pytest.mark.slow
def test_a_session_keeps_its_code_and_a_cut_off_entry_is_made_anew(tmp_path):
    def session():
        env = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
        ran = subprocess.run(
            [sys.executable, "-c", SESSION, tmp_path], env=env, capture_output=True, text=True, check=True
        )
        assert ran.stdout == "6.0\n"
        assert "cache" not in ran.stderr

    session()
    (entry,) = tmp_path.glob("*-cache")
    half = entry.read_bytes()[: entry.stat().st_size // 2]
    entry.write_bytes(half)
    session()
    repaired = entry.stat()
    assert repaired.st_size > 1.5 * len(half)
    session()
    assert entry.stat().st_mtime_ns == repaired.st_mtime_ns


def test_a_named_folder_that_cannot_be_written_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(lp.InputError, match="file"):
        lp.keep_compiled_code(tmp_path / "file" / "cache")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lists its mappings")
@pytest.mark.skipif(jax.default_backend() != "cpu", reason="only code for the CPU takes mappings")
def test_compiled_code_is_dropped_when_the_mappings_pass_their_bound(monkeypatch):
    jax.clear_caches()
    function = jax.jit(lambda x: jnp.sin(x).cumsum())
    before = compiled_code.count_mappings()
    for size in range(2, 22):
        function(jnp.ones(size))
    grown = compiled_code.count_mappings()
    monkeypatch.setattr(compiled_code, "_mappings_after_release", 0)
    monkeypatch.setattr(compiled_code, "_LEAST_GROWTH", 0)
    monkeypatch.setattr(compiled_code, "_MOST_MAPPINGS", 2 * grown)
    compiled_code.bound_compiled_code()
    assert compiled_code.count_mappings() > (before + grown) / 2
    monkeypatch.setattr(compiled_code, "_MOST_MAPPINGS", before)
    compiled_code.bound_compiled_code()
    assert compiled_code.count_mappings() < (before + grown) / 2


def test_a_users_own_files_in_the_folder_are_not_taken_for_entries(tmp_path):
    for name in ("photon-cache", f"jit_f-{64 * 'a'}-cache"):
        (tmp_path / name).write_text("no compiled code")
    compiled_code._remove_damaged_entries(tmp_path)
    assert [path.name for path in tmp_path.glob("*-cache")] == ["photon-cache"]
