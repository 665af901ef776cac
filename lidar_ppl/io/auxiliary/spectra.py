"""The bands' wavelengths, and the materials' spectra."""

import os
import re

import numpy as np
from jaxtyping import Float

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.formats import holds_arrays, read_array
from lidar_ppl.io.text.matrix import numbers_rows, with_numbered_headings
from lidar_ppl.io.text.table import read_table
from lidar_ppl.measurement.endmembers import Endmembers
from lidar_ppl.measurement.scan import Scan

_WAVELENGTH = re.compile(r"wave|lambda|λ|\bwl\b|\b(nm|[uµμ]m|micro)", re.IGNORECASE)
_MOST_MICROMETRES = 30.0
_GAP = -1e30  # the USGS library marks a gap with -1.23e34


def parse_wavelengths(text: str | os.PathLike[str], bands: int) -> Float[np.ndarray, "band"]:
    """
    >>> parse_wavelengths("500:700", 3)
    array([500., 600., 700.])
    """
    if holds_arrays(text):
        return read_array(text, "wavelengths", axes=1)
    try:
        if ":" not in str(text):
            return np.array(str(text).split(","), float)
        first, last = map(float, str(text).split(":"))
    except ValueError:
        raise InputError(
            f"the wavelengths are {str(text)!r}; give them in nm, as in 500:820 or 473,532,589, or as FILE.npz:VAR"
        ) from None
    return np.linspace(first, last, bands)


def with_endmembers(scan: Scan, source: str | os.PathLike[str]) -> Scan:
    """From a table of wavelengths and named reflectances, or from an array of photons on (band, material)."""
    if holds_arrays(source):
        return scan.with_instrument(endmembers=read_array(source, "endmembers", axes=2))
    table = with_numbered_headings(read_table(os.fspath(source)))
    names, values, notes = table.names, table.values, table.notes
    if names and len(names) > 2 and numbers_rows(names[0], values[:, 0]) and values[0, 0] < 2:
        names, values = names[1:], values[:, 1:]
    headed = [at for at, name in enumerate(names or ()) if _WAVELENGTH.search(name.replace("_", " "))]
    if names and len(headed) == 1:
        order = [*headed, *(at for at in range(len(names)) if at != headed[0])]
        names, values = [names[at] for at in order], values[:, order]
    grid, steps = values[:, 0], np.sign(np.diff(values[:, 0]))
    if (
        values.shape[1] < 2
        or not (grid > 0).all()
        or not (headed[:1] == [0] or len(headed) == 1 or abs(steps.sum()) == steps.size)
    ):
        raise InputError(
            f"the first column of {source} is not a wavelength for every row; give one headed 'wavelength', and "
            "then a column for each material"
        )
    if grid.max() < _MOST_MICROMETRES:
        grid, notes = 1000 * grid, (*notes, "the spectra's wavelengths taken as µm")
    if names is None:
        notes = (*notes, "the spectra have no header row, so the materials are numbered")
    spectra = np.where(values[:, 1:] < _GAP, np.nan, values[:, 1:])
    endmembers = Endmembers.resampled(grid, spectra, names and names[1:], scan.wavelengths)
    note = f"{len(endmembers.names)} spectra taken as reflectances, and interpolated to the bands"
    return scan.with_instrument(endmembers=endmembers).replace(notes=(*scan.notes, *notes, note))
