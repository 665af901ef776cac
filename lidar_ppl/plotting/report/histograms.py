"""The histograms of the pixels that a page shows, with what it needs to draw their fits."""

from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Int

from lidar_ppl.measurement.histograms import in_parts
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.catalogue import summary_of
from lidar_ppl.plotting.report.packing import packed
from lidar_ppl.results.fitted_scan import as_fitted
from lidar_ppl.results.maps import PIXEL

_MOST_ENTRIES = 2_500_000  # bins with photons; bins are merged until there are no more
_MOST_EXAMPLE = 20_000  # bins of the one histogram that a result holds
Places = Int[np.ndarray, "place"]


def of_pixels(tree: xr.DataTree, scan: Scan, rows: Places, cols: Places) -> dict[str, Any]:
    """For these rows and columns of the maps, which may be finer than the scan."""
    sizes, (tree, scan) = tree["maps"].sizes, as_fitted(tree, scan)
    (rows, row_of), (cols, col_of) = (
        np.unique(x * length // sizes.get(axis, length), return_inverse=True)
        for x, axis, length in zip((rows, cols), PIXEL, scan.shape, strict=False)
    )
    response, part = scan.require_response(), scan.take((rows[:, None] * scan.cols + cols).ravel())
    merge, keys, counts = _merged(part, max(1, int(response.fwhm / 4)) if len(part.histograms) > 1 else 1)
    found = {
        "rowOf": packed(row_of),
        "colOf": packed(col_of),
        "cols": cols.size,
        "merge": merge,
        "steps": packed(np.diff(keys, prepend=0)),
        "counts": packed(counts),
        **_axis(scan.input_bins(), scan.stride, response.fwhm),
    }
    if not (summary := summary_of(tree)):
        return found
    maps = tree["maps"].to_dataset().isel(row=rows, col=cols)
    scene = summary.estimate({str(name): x.values for name, x in maps.items()}, scan)
    shapes = response.values.reshape(-1, response.bands, response.values.shape[-1]).mean(0)
    signal = np.asarray(scene.signal) if len(shapes) > 1 else np.sum(scene.signal, 2, keepdims=True)
    fit = {"signal": signal, "background": np.sum(scene.background, -1), "level": scan.relative_background()}
    return found | {
        "fit": {name: packed(x, exact=False) for name, x in fit.items()}
        | {"depth": packed(scene.depth), "response": packed(shapes), "peak": response.peak}
        | {"bands": len(shapes), "layers": signal.shape[-1]}
    }


def of_example(tree: xr.DataTree) -> dict[str, Any]:
    """The one that the result holds."""
    example = tree["example"].to_dataset()
    bins, merge = example["bin"].values, -(-example.sizes["bin"] // _MOST_EXAMPLE)
    curves = {
        name: packed(np.add.reduceat(1.0 * example[name].values, np.arange(0, bins.size, merge)), exact=False)
        for name in ("counts", "expected")
        if name in example
    }
    response = tree["constant_data"].to_dataset()["response"].values
    first = response.reshape(-1, response.shape[-1])[0]
    axis = _axis(bins, int(np.r_[np.diff(bins), 1][0]), float(first.sum() / first.max()))
    return {**curves, **axis, "merge": merge, **{name: int(example.attrs[name]) for name in PIXEL}}


def _axis(bins: Places, stride: int, width: float) -> dict[str, Any]:
    return {"start": int(bins[0]), "stride": int(stride), "bins": bins.size, "width": float(width)}


def _merged(scan: Scan, merge: int) -> tuple[int, Places, Places]:
    """The bins in a cell, and the flat index and the photons of each cell that has any. Bands are summed."""
    while True:
        cells, keys, counts, size = -(-scan.bins // merge), [], [], 0
        for first, _, entries in in_parts(scan.histograms):
            key = (first + entries.histogram.astype(np.int64)) // scan.bands * cells + entries.bin // merge
            key, photons = _summed(key, entries.photons)
            keys.append(key)
            counts.append(photons)
            size += key.size
        if size <= _MOST_ENTRIES or cells == 1:
            return merge, *_summed(np.concatenate(keys), np.concatenate(counts))
        merge *= max(2, size // _MOST_ENTRIES)


def _summed(keys: Places, photons: np.ndarray) -> tuple[Places, Places]:
    if not keys.size:
        return keys, photons.astype(np.int64)
    if np.any(np.diff(keys) < 0):
        order = np.argsort(keys, kind="stable")
        keys, photons = keys[order], photons[order]
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    return keys[starts], np.add.reduceat(photons.astype(np.int64), starts)
