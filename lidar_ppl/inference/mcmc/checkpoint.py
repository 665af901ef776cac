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
from lidar_ppl._util.files import Permission, whole_files

FORMAT_VERSION = 3
Tree = TypeVar("Tree")
Arrays = dict[str, np.ndarray]


class Checkpoint(NamedTuple):
    """A file that holds the state of one run.

    Attributes:
        identity: Says what the run is of. A file that differs in any of its entries is refused.
        migrate: Takes a file's format version, its arrays and those wanted, and returns its arrays in today's format.
    """

    path: Path
    identity: Callable[[], dict[str, Any]]
    migrate: Callable[[int, Arrays, Arrays], Arrays] | None = None

    def also(self, **more: Any) -> "Checkpoint":
        """With further entries in its identity."""
        return self._replace(identity=lambda: self.identity() | more)

    def save(self, state: Any, overwrite: bool = False) -> None:
        header = json.dumps({"format_version": FORMAT_VERSION, "identity": self.identity()})
        name, permission = self.path.name, Permission(overwrite)
        with (
            whole_files(self.path.parent, name, permission=permission, unrecorded=[name]) as (path,),
            path.open("wb") as file,
        ):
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
            raise InputError(
                f"the checkpoint {self.path} is damaged, or is no checkpoint. Move it away, or write elsewhere"
            ) from error
        if version > FORMAT_VERSION:
            raise self._refusal(
                f"has format version {version}, from a newer release; upgrade lidar-ppl to resume it"
            )
        if differing := differences(self.identity(), identity):
            raise self._refusal(
                f"is from a run with other {', '.join(differing)}; repeat that run to resume it"
            )
        wanted = _named(like)
        arrays = self.migrate(version, arrays, wanted) if self.migrate else arrays
        if {name: array.shape for name, array in arrays.items()} != {
            name: x.shape for name, x in wanted.items()
        }:
            raise self._refusal("holds the state of another sampler or optimiser")
        return jax.tree.unflatten(jax.tree.structure(like), [arrays[name] for name in wanted])

    def _refusal(self, cause: str) -> InputError:
        return InputError(
            f"the checkpoint {self.path} {cause}. To start afresh, delete it or write elsewhere"
        )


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
