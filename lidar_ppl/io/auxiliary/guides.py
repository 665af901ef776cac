"""Reads a camera image."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.formats import read_array, split_address

_PICTURES = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".tif": "TIFF", ".tiff": "TIFF"}
_AS_STORED = "L", "LA", "RGB", "RGBA", "I", "F", "I;16", "I;16B", "I;16L"


def read_guide(given: Any) -> Any:
    """A picture's file, FILE[:VAR], or the array itself. The word none gives None."""
    if not isinstance(given, str | os.PathLike):
        return given
    if given == "none":
        return None
    file, name = split_address(given)
    path = Path(file).expanduser()
    return _picture(path) if path.suffix.lower() in _PICTURES and not name else read_array(given, "guide", 2)


def _picture(path: Path) -> np.ndarray:
    """Turned as its EXIF data say, and so as a viewer shows it."""
    from PIL import Image, ImageOps

    try:
        with Image.open(path, formats=sorted(set(_PICTURES.values()))) as stored:
            if stored.format == "TIFF" and getattr(stored, "n_frames", 1) > 1:
                return read_array(path, "guide", 2)
            image = ImageOps.exif_transpose(stored)
            return np.asarray(image if image.mode in _AS_STORED else image.convert("RGBA"))
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        if _PICTURES[path.suffix.lower()] == "TIFF" and path.is_file():  # Pillow takes no doubles, for one
            return read_array(path, "guide", 2)
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read the guide {path} ({reason}); give a PNG, JPEG or TIFF file") from error
