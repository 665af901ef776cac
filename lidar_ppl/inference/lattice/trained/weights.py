"""The network's weights as a file. It is a NumPy .npz of plain arrays, and is never unpickled."""

import zipfile
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path

import numpy as np

from lidar_ppl._util.errors import InputError
from lidar_ppl.inference.lattice.trained import features, network
from lidar_ppl.inference.lattice.trained.controls import OUTPUTS, PASSES
from lidar_ppl.inference.lattice.trained.network import Weights

SHIPPED = Path(__file__).with_name("weights.npz")
SHAPES = network.shapes(features.NUMBER, OUTPUTS, PASSES)
FORMAT_VERSION = 2  # It rises whenever a feature, an output or a layer changes its meaning.


def read_weights(path: Path = SHIPPED) -> Weights:
    """A file is read again only if it has changed."""
    try:
        status = path.stat()
    except OSError as error:
        raise InputError(f"cannot open the network's weights, {path}: {error.strerror}") from error
    return _read(path.resolve(), status.st_mtime_ns, status.st_size)


@lru_cache(maxsize=4)
def _read(path: Path, *_: int) -> Weights:
    arrays = read_arrays(path)
    return {name: arrays[name].astype(np.float32) for name in SHAPES}


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """Return all the arrays of a file of weights. One from an unfinished training also has the optimiser's state."""
    remedy = "give a file that `lidar-ppl train` or lp.train wrote"
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as stored:
            arrays = dict(stored) if "network_version" in stored else {}
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"cannot read {path} as the network's weights; {remedy}") from error
    if not arrays:
        raise InputError(f"{path} holds no weights of the network; {remedy}")
    if not np.array_equal(arrays["network_version"], FORMAT_VERSION):
        raise InputError(
            f"{path} holds the weights of another version of the network; upgrade lidar-ppl, or train again"
        )
    for name, shape in SHAPES.items():
        found = arrays.get(name, np.empty(0))
        if found.shape != shape or found.dtype.kind != "f" or not np.isfinite(found).all():
            raise InputError(
                f"in {path}, the weights '{name}' are missing, not finite or of another shape; {remedy}"
            )
    return arrays


def write_arrays(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    with path.open("wb") as file:
        np.savez(file, network_version=FORMAT_VERSION, **arrays)  # type: ignore[arg-type]
