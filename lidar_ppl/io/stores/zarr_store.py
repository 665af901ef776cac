"""Zarr stores, which are folders."""

import base64
import struct
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lidar_ppl._util.errors import InputError
from lidar_ppl._util.extras import optional
from lidar_ppl.io.arrays.variables import Contents
from lidar_ppl.io.stores.cf_coding import is_sentinel
from lidar_ppl.io.stores.named_axes import Array, gather


def open_zarr(path: Path) -> Contents:
    zarr = optional("zarr")
    root = zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r")
    nodes = {"array": root} if isinstance(root, zarr.Array) else dict(root.members(max_depth=None))
    arrays = {
        name: _described(path, node) for name, node in sorted(nodes.items()) if isinstance(node, zarr.Array)
    }
    return gather(path, arrays, dict(root.attrs))


def _described(path: Path, node: Any) -> Array:
    attributes, fill = dict(node.attrs), node.metadata.fill_value
    names = getattr(node.metadata, "dimension_names", None) or attributes.get("_ARRAY_DIMENSIONS", ())
    # xarray keeps _FillValue in the array's own fill value in version 2, and in version 3 a real one in base 64.
    if (node.metadata.zarr_format == 2 and names and fill is not None) or is_sentinel(fill, node.dtype):
        attributes["missing_value"] = [fill, *np.ravel(attributes.get("missing_value", ())).tolist()]
    if isinstance(stated := attributes.get("_FillValue"), str) and len(stated) == 12 and stated.endswith("="):
        (attributes["_FillValue"],) = struct.unpack("<d", base64.b64decode(stated))
    return Array(
        node.shape, node.dtype, tuple(x or "" for x in names), attributes, partial(_load, path, node)
    )


def _load(path: Path, node: Any, index: Any = ...) -> np.ndarray:
    # A store of version 2 may name a codec that unpickles.
    codecs = (*node.filters, *node.compressors)
    if any(
        getattr(codec, "codec_id", "") == "pickle" or "pickle" in type(codec).__name__.lower()
        for codec in codecs
    ):
        raise InputError(
            f"{path} holds pickled objects, which are never loaded; save plain arrays of numbers"
        )
    return np.asarray(node[index])
