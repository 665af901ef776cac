"""A file as a set of named arrays, whatever its format."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from lidar_ppl.errors import InputError


class Variable(NamedTuple):
    """An array that has not been loaded yet. `kind` is "numbers", "cells", "text", or a word for what it is instead."""

    shape: tuple[int, ...]
    kind: str
    load: Callable[[], np.ndarray]

    @property
    def axes(self) -> int:
        """The number of axes longer than one."""
        return sum(size > 1 for size in self.shape)


class Contents(NamedTuple):
    """`order` is how the writing program flattens an image: row by row ("C"), or column by column ("F")."""

    path: Path
    variables: dict[str, Variable]
    order: Literal["C", "F"]

    def load(self, name: str, wanted: str = "numbers") -> np.ndarray:
        if name not in self.variables:
            raise InputError(f"{self.path} has no variable {name!r}; choose from: {self.listing()}")
        if (kind := self.variables[name].kind) != wanted:
            raise InputError(f"{name!r} in {self.path} holds {kind}; save it as a plain array of {wanted}")
        with reading(self.path):
            return self.variables[name].load()

    def get(self, name: str, wanted: str = "numbers") -> np.ndarray | None:
        return self.load(name, wanted) if name in self.variables else None

    def listing(self, names: list[str] | None = None) -> str:
        def describe(name: str) -> str:
            shape, kind, _ = self.variables[name]
            return f"{name} ({' x '.join(map(str, shape)) or 'one value'}{f', {kind}' * (kind != 'numbers')})"

        return ", ".join(map(describe, names or self.variables)) or "(it is empty)"


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a format's library raises on a bad file into one clear error."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except PermissionError as error:
        raise InputError(f"cannot read {path}: permission denied; make it readable") from error
    except Exception as error:
        raise damaged(path, str(error) or type(error).__name__) from error


def existing(source: str | os.PathLike[str], wanted: str) -> Path:
    path = Path(source).expanduser()
    if not os.path.isfile(path):
        problem = "is a folder" if os.path.isdir(path) else "does not exist"
        raise InputError(f"{path} {problem}; give the path of {wanted}")
    return path


def damaged(path: Path, detail: str) -> InputError:
    return InputError(f"{path} is cut off or damaged ({detail}); copy or export it again")
