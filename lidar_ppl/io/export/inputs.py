"""Finds the files that a run's arguments name, so that none of them is replaced."""

import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from lidar_ppl._util import checks
from lidar_ppl._util.files import Permission
from lidar_ppl.io.formats import split_address
from lidar_ppl.io.frames.folders import files_of, is_pattern


def permission_for(overwrite: bool, *arguments: Any) -> Permission:
    """Return what may be replaced by a run with these arguments, which must not include its output."""
    return Permission(checks.flag("overwrite", overwrite)).reading(files_named(arguments))


def files_named(argument: Any) -> Iterator[Path]:
    """Yield the existing files and folders that are named anywhere in it.

    Every text is tried, as FILE[:VAR], as a pattern, as NAME=FILE and as PREFIX:FILE. So a new flag is covered without
    being listed.
    """
    if isinstance(argument, Mapping | list | tuple):
        for part in argument.values() if isinstance(argument, Mapping) else argument:
            yield from files_named(part)
    elif isinstance(argument, str | os.PathLike):
        text = os.fspath(argument)
        for address in {text, text.partition("=")[2].strip(), text.partition(":")[2]} - {""}:
            path = Path(os.path.expanduser(split_address(address)[0]))
            if os.path.exists(path):
                yield path
            else:
                with suppress(OSError):  # the text is no path, or its reader will say what is wrong with it
                    yield from files_of(path) if is_pattern(path) else ()
