"""Small simulated files under the names that the docs use."""

import json
import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import ptufile
import scipy.io
import scipy.sparse
import tifffile
from PIL import Image

import lidar_ppl as lp
from tests.io.tracks import write_granule, write_table
from tests.reference import BAND_IRFS, BINS, INSTRUMENT, IRF, band_histograms, histograms

# Formats that nothing here can write: the docs' name, and that of a real instrument's file.
REAL = {
    "point.hdf5": "converted_t3_point.hdf5",
    "curves.phu": "cdse_dots.phu",
    "curves.dat": "picoharp300_4curves.dat",
    "image.bin": "cases/picoquant_image.bin",
    "image.sdt": "image_c01.sdt",
    "decay.asc": "spcm.asc",
}


def write_all():
    """Into the current folder. Returns the names that examples take for granted."""
    rng, spectra = np.random.default_rng(0), np.array([[2, 4, 16.0], [16, 4, 2]])
    counts = histograms(rng, 12 * (np.indices((6, 8))[1] < 4), 40, 10)
    scan = lp.Scan.from_counts(counts, **INSTRUMENT)
    for name in ("scan.npz", "scan.nc", "scan.zarr", "big.zarr", "frames/1.npz", "frames/2.npz"):
        lp.write(scan, name)
    lp.save(lp.fit(scan, "fast-detection", progress=False), "out")

    Image.fromarray(np.uint8(60 + 100 * (np.indices((12, 16))[1] < 8))).save("camera.png")
    Path("camera.yml").write_text("K: [90, 0, 3.5, 0, 90, 2.5, 0, 0, 1]\nD: [-0.1, 0, 0, 0, 0]\n")
    np.savetxt("pose.txt", np.eye(4))
    Path("captures.json").write_text(json.dumps([{"hists": row.tolist()} for row in counts]))
    np.save("frames.npy", np.where(np.indices((20, 4, 4)).sum(0) % 3, 65535, 300))
    np.save("times.npy", np.repeat(np.arange(BINS), counts[0, 0]))
    Path("shots").mkdir()
    for number in (1, 2):
        np.save(f"shots/frame_{number}.npy", counts)
    np.savez("wall.npz", counts=histograms(rng, np.full((6, 8), 500), 40, 10), bin_width=1e-10)
    for name, depth in (("near", 23.3), ("middle", 43.4), ("far", 63.4)):
        np.savez(f"{name}.npz", counts=histograms(rng, np.full((6, 8), 500), depth, 10), bin_width=1e-10)
    np.savez("dark.npz", counts=rng.poisson(0.5, counts.shape), bin_width=1e-10)

    cells = np.empty((6, 8), object)
    for pixel in np.ndindex(cells.shape):
        cells[pixel] = 4000 + 10 * np.repeat(np.arange(BINS), counts[pixel])
    runs = np.array([{"counts": counts}, {"counts": counts}], object)
    spad = scipy.sparse.csc_array(([1.0, 2.0], ([5, 900], [3, 40])), shape=(256 * 256, BINS))
    scipy.io.savemat("head.mat", {"Y": counts, "h": IRF})
    scipy.io.savemat("scan.mat", {"Y": counts, "runs": runs, "spad": spad})
    for name in ("times.mat", "two_layer.mat"):
        scipy.io.savemat(name, {"times": cells})
    with h5py.File("scan.h5", "w") as file:
        file["entry/counts"] = counts.transpose(2, 0, 1)
    tifffile.imwrite("stack.tif", np.uint16(counts.transpose(2, 0, 1)), imagej=True, metadata={"axes": "TYX"})
    ptufile.imwrite("image.ptu", np.uint16(np.stack([counts] * 10)[..., None, :]), 1e-8, 1e-10)
    for name, column in (("histogram.csv", counts[0, 0]), ("irf.csv", 1e4 * IRF)):
        np.savetxt(
            name,
            np.c_[0.1 * np.arange(column.size), column],
            "%g",
            ",",
            header="Time (ns),Counts",
            comments="",
        )
    Path("photons.csv").write_text("row,col,bin\n0,1,20\n5,7,31\n")
    Path("spectra.csv").write_text("nm,clay,leaf\n500,0.05,0.4\n660,0.1,0.1\n820,0.4,0.05\n")

    track, _ = lp.scenes.track("300m")
    write_table("track.csv", track)
    pd.DataFrame(track).to_parquet("photons.parquet")
    write_granule("ATL03.h5", {"gt1l": track, "gt2l": track})

    classes = lp.Classes.of(9 + 0 * spectra, 9 / spectra / 100)
    bright = band_histograms(rng, 100 * spectra[np.indices((6, 8))[1] // 4], np.full((6, 8), 40), np.ones(3))
    recording = lp.Scan.from_counts(bright, irf=BAND_IRFS, bin_width=1e-10, classes=classes)
    lp.write(recording, "recording.npz")
    lp.write(recording.thin(0.01), "bands.npz")

    def measure(row, col, dwell):
        return rng.poisson(dwell[:, None, None] * bright[row, col])

    return {"lp": lp, "like": recording, "measure": measure}


def copy_real(name, data):
    """Whether the file is there to be had."""
    source = Path(data, "formats", REAL[name])
    return os.path.exists(source) and bool(shutil.copy(source, name))
