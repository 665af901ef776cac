import numpy as np
import pytest

import lidar_ppl as lp
from lidar_ppl.io.auxiliary.spectra import with_endmembers

SCAN = lp.Scan.blank((1, 1, 3, 8), wavelengths=[500, 550, 600])


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "spectra.csv").write_bytes(text.encode(encoding))
    return with_endmembers(SCAN, tmp_path / "spectra.csv").endmembers


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("nm,grün,red clay\n400,0.1,0.5\n600,0.3,0.1\n", "utf-8"),
        ("Spectra 2021\r\n\r\nnm;grün;red clay\r\n600;0,3;0,1\r\n400;0,1;0,5\r\n", "cp1252"),
        ("grün,remark,red clay,wavelength\n-,-,-,nm\n0.1,wet,0.5,400\n0.3,dry,0.1,600", "utf-8-sig"),
        (",nm,grün,red clay\n0,400,0.1,0.5\n1,600,0.3,0.1\n", "utf-8"),
        ('nm,grün,red clay\n400,0.1,0.5\n600,0.3,0.1\n"1,064",0.3,0.1\n', "utf-8"),
        ("µm\tgrün\tred clay\n0.4\t0.1\t0.5\n0.5\t\t0.3\n0.6\t0.3\t0.1", "utf-16"),
    ],
)
def test_spectra_are_resampled_with_their_names(tmp_path, text, encoding):
    found = read(tmp_path, text, encoding)
    assert found.names == ("grün", "red clay")
    np.testing.assert_allclose(found.values.T, [[0.2, 0.25, 0.3], [0.3, 0.2, 0.1]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("nm,a\n520,0.1\n700,0.2", "a covers 520 to 700 nm"),
        ("nm,a\n400,-0.1\n700,0.2", "a has negative values"),
        ("nm,a\n400,0.1\n500,oops\n700,0.2", "line 3 .* 'oops'"),
        ("nm,a,a\n400,0.1,0.1\n700,0.2,0.1", "give 2 that differ"),
    ],
)
def test_bad_spectra_are_refused(tmp_path, text, message):
    with pytest.raises(lp.InputError, match=message):
        read(tmp_path, text)


def test_reflectances_stay_reflectances_when_converted(tmp_path):
    (tmp_path / "spectra.csv").write_text("nm,clay,leaf\n500,0.2,0.6\n800,0.5,0.1\n")
    np.save(tmp_path / "a.npy", np.ones((2, 2, 3, 20), int))
    scan = lp.read(tmp_path / "a.npy", wavelengths="500:800", endmembers=tmp_path / "spectra.csv")
    again = lp.read(lp.write(scan, tmp_path / "b.npz")).endmembers
    assert (again.in_photons, again.names) == (False, ("clay", "leaf"))
    assert np.array_equal(again.values, scan.endmembers.values)
