"""Formats that are recognised but not read, and how to convert each."""

import re
from pathlib import Path

from lidar_ppl._util.errors import InputError

_FROM_OCTAVE = "load it in Octave, and write it with save -v7 scan.mat"
_TO_NPZ = "and save the counts with numpy.savez('scan.npz', counts=counts)"
_SIGNATURES = {
    rb"(PicoHarp|HydraHarp|TimeHarp|NanoHarp|MultiHarp)[ \w.]{0,14}\0": (
        "in one of PicoQuant's formats from before .ptu and .phu (.ht3, .pt3, .t3r, .phd, .hhd, .thd)",
        "convert it to .ptu or .phu or export it as text in PicoQuant's software, or convert T3 time tags to "
        "Photon-HDF5 with phconvert",
    ),
    rb"PQ[A-Z]{4,5}\0": (
        "a PicoQuant file of settings or results",
        "give the measurement's .ptu or .phu file, or export the histogram as text",
    ),
    rb"Octave-1-[LB]": ("in Octave's binary format", _FROM_OCTAVE),
    rb"CDF\x05": ("NetCDF in the CDF-5 format", "convert it with nccopy -k nc4 OLD.nc NEW.nc"),
    rb"\x0e\x03\x13\x01": ("an HDF4 file", "convert it with h4toh5"),
    rb"\x1f\x8b\x08": ("compressed with gzip", "unpack it with gunzip"),
    rb"SIMPLE  = {20}": ("a FITS file", f"load it with astropy.io.fits, {_TO_NPZ}"),
    rb"\xd0\xcf\x11\xe0": ("an Excel or other Office file", "save the sheet as CSV"),
    rb"\x80([\x02\x03][}\]c(]|[\x04\x05]\x95)": (
        "a Python pickle",
        f"if you trust it, load it in Python, {_TO_NPZ}",
    ),
}
_SPC = (
    "a Becker & Hickl .spc file of time tags",
    "convert it to .sdt in SPCM, or with its .set file to Photon-HDF5 with phconvert",
)
# Sensors' logs, which are text but no tables of photon counts.
_LOGS = {
    rb'(?im)^"?#(raw|obj|hlong|hshort)\w*"?([,;\t] ?"?\d+"?){8}': (
        "a log of an ams OSRAM TMF882x sensor",
        "take each zone's histogram from it (in #Raw lines, a count is split into three bytes), and save them as "
        "CSV with the headings zone,bin_0,bin_1,... or as a JSON array",
    ),
    rb"cnh_+hist_bin_\d|[,;\t]\"?distance_mm_z\d+\"?[,;\t]": (
        "a log of ST's VL53L8CH or a related sensor",
        "its histograms (CNH) hold scaled rates, and the models need raw photon counts; if you know the scale, "
        "save the counts as CSV with the headings zone,bin_0,bin_1,...",
    ),
}
_OCTAVE_VARIABLE = re.compile(rb"^# name: .*\n# type: ", re.MULTILINE)
_OCTAVE_CURVE = re.compile(rb"# type: matrix\s+# rows: (1\s+# columns: \d+|\d+\s+# columns: [12])\s")
_LONGEST_CURVE = 2**24  # bytes


def refuse_foreign(path: Path, start: bytes) -> None:
    """`start` is the file's first bytes, which match no format that is read."""
    if found := _recognised(path, start):
        raise InputError(f"{path} is {found[0]}, which lidar-ppl does not read; {found[1]}")


def _recognised(path: Path, start: bytes) -> tuple[str, str] | None:
    if path.suffix.lower() == ".spc" and 0 in start:  # it has no signature
        return _SPC
    for signature, found in _SIGNATURES.items():
        if re.match(signature, start):
            return found
    if _OCTAVE_VARIABLE.search(start) and not _is_one_curve(path, start):
        return "in Octave's text format", _FROM_OCTAVE
    letters = start.replace(b"\0", b"")  # A log may be in UTF-16.
    for signature, found in _LOGS.items():
        if re.search(signature, letters):
            return found
    return None


def _is_one_curve(path: Path, start: bytes) -> bool:
    """Octave writes that as a plain table under comments, which the text reader takes."""
    if not _OCTAVE_CURVE.search(start) or path.stat().st_size > _LONGEST_CURVE:
        return False
    return len(_OCTAVE_VARIABLE.findall(path.read_bytes())) == 1
