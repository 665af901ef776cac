"""What is kept of compiled code: on disk between runs, if asked, and in memory within a bound."""

import gc
import os
import time
from contextlib import suppress
from pathlib import Path

from lidar_ppl._util.errors import InputError
from lidar_ppl._util.files import check_writable

_ENTRY = f"*-{64 * '[0-9a-f]'}-cache"  # as JAX names them; the folder may hold a user's files too
_MOST_MAPPINGS = 20_000  # Linux allows a process 65,530 by default, and XLA crashes when they run out
_LEAST_GROWTH = 5_000
_mappings_after_release = 0


def keep_compiled_code(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled code on disk, as the command line does, so that a later session need not compile it again.

    This sets JAX's persistent compilation cache for the whole process. Entries that a killed run left cut off are
    removed, and so made anew. JAX runs what it finds there, so name a folder that only you can write to.

    Args:
        folder: Where to keep it. By default JAX's own `JAX_COMPILATION_CACHE_DIR` if that is set, or else `lidar-ppl`
            in the user's cache folder.

    Returns:
        The folder, which is safe to delete; None if none was named and the default cannot be written.
    """
    import jax
    from jax.experimental.compilation_cache import compilation_cache
    from platformdirs import user_cache_path

    current = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    if folder is not None or not current:
        default = user_cache_path("lidar-ppl", appauthor=False)
        chosen = default if folder is None else Path(folder).expanduser().absolute()
        try:
            check_writable(chosen)
        except InputError:
            if folder is None:
                return None
            raise
        current = str(chosen)
        jax.config.update("jax_compilation_cache_dir", current)
        compilation_cache.reset_cache()  # JAX reads the setting only once
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    with suppress(OSError, ImportError):  # a folder that is read-only or remote still serves, unrepaired
        _remove_damaged_entries(Path(current))
    return Path(current)


def _remove_damaged_entries(folder: Path) -> None:
    """JAX writes an entry in place and never overwrites one. Only those changed since the last look are read."""
    from jax._src.compilation_cache import decompress_executable

    stamp, began = folder / "checked", time.time() - 2  # file times may be that coarse
    since = stamp.stat().st_mtime if stamp.exists() else 0
    for entry in folder.glob(_ENTRY):
        if entry.stat().st_mtime >= since:
            stored = entry.read_bytes()
            try:
                whole = bool(decompress_executable(stored))
            except Exception:  # each of the compressors that JAX may choose has its own
                whole = False
            if not whole:
                entry.unlink(missing_ok=True)
    stamp.touch()
    os.utime(stamp, (began, began))


def bound_compiled_code() -> None:
    """Drop all that JAX has compiled, once it holds too many memory mappings. Only Linux counts and limits them."""
    global _mappings_after_release
    if count_mappings() > max(_MOST_MAPPINGS, _mappings_after_release + _LEAST_GROWTH):
        import jax

        from lidar_ppl._compute.reuse import drop_shared_code

        drop_shared_code()
        jax.clear_caches()
        gc.collect()
        _mappings_after_release = count_mappings()


def count_mappings() -> int:
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0
