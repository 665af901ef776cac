"""Keeps a run's state in a file, so that it can go on after an interruption. docs/results.md has the format."""

import hashlib
import json
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from lidar_ppl._util.errors import InputError
from lidar_ppl._util.files import whole_files

FORMAT_VERSION = 3
Tree = TypeVar("Tree")


class Checkpoint(NamedTuple):
    """`identity` says what the run is of. A file that differs in any of its entries is refused."""

    path: Path
    identity: Callable[[], dict[str, Any]]

    def also(self, **more: Any) -> "Checkpoint":
        """With further entries in its identity."""
        return self._replace(identity=lambda: self.identity() | more)

    def save(self, state: Any) -> None:
        header = json.dumps({"format_version": FORMAT_VERSION, "identity": self.identity()})
        with whole_files(self.path.parent, self.path.name) as (path,), path.open("wb") as file:
            np.savez(file, header=header, **_named(state))

    def stored_identity(self) -> dict[str, Any]:
        """Empty if there is no file, or one that `load` refuses as unreadable."""
        with suppress(Exception), self.path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            return dict(json.loads(str(stored["header"]))["identity"])
        return {}

    def load(self, like: Tree) -> Tree | None:
        """The stored state, which has the structure and shapes of `like`, or None if there is no file."""
        if not self.path.exists():
            return None
        try:
            with self.path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                header = json.loads(str(stored["header"]))
                arrays = {name: stored[name] for name in stored if name != "header"}
            version, identity = int(header["format_version"]), dict(header.get("identity", {}))
        except Exception as error:
            raise self._refusal("is damaged, or is no checkpoint") from error
        if version > FORMAT_VERSION:
            raise self._refusal(
                f"has format version {version}, from a newer release; upgrade lidar-ppl to resume it"
            )
        if differing := differences(self.identity(), identity):
            raise self._refusal(
                f"is from a run with other {', '.join(differing)}; repeat that run to resume it"
            )
        wanted, arrays = _named(like), _from_version_1(arrays) if version == 1 else arrays
        if version < 3:
            arrays = _empty_moments(wanted) | _missing_fields(wanted) | arrays
        if {name: array.shape for name, array in arrays.items()} != {
            name: x.shape for name, x in wanted.items()
        }:
            raise self._refusal("holds the state of another sampler or optimiser")
        return jax.tree.unflatten(jax.tree.structure(like), [arrays[name] for name in wanted])

    def _refusal(self, cause: str) -> InputError:
        return InputError(
            f"the checkpoint {self.path} {cause}. To start afresh, delete it or write elsewhere"
        )


def _from_version_1(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """It also held a kernel's cache and that cache's age, both of which follow from the rest."""
    cached = ".position['cache']", ".position['age']"
    return {name: x for name, x in arrays.items() if not any(part in name for part in cached)}


def _empty_moments(wanted: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Versions 1 and 2 held none, so the pixels' R-hat rests on the draws that are still to come."""
    parts = ".moments[", ".first_halves["
    return {name: np.zeros_like(x) for name, x in wanted.items() if any(part in name for part in parts)}


def _missing_fields(wanted: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """An image that versions 1 and 2 did not keep is NaN in the draws that are past."""
    return {
        name: np.full(x.shape, np.nan, np.float32) for name, x in wanted.items() if name.startswith("[1]")
    }


def differences(identity: dict[str, Any], stored: dict[str, Any]) -> list[str]:
    """The entries in which a run differs from one whose identity went through JSON."""
    return [name for name, value in json.loads(json.dumps(identity)).items() if stored.get(name) != value]


def digest(tree: Any) -> str:
    """A fingerprint of a pytree's numbers."""
    hashed = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        hashed.update(np.ascontiguousarray(leaf).data)
    return hashed.hexdigest()


def _named(state: Any) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): np.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(state)}
