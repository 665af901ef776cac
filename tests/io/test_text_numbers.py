import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import lidar_ppl as lp
from lidar_ppl.io.text.table import read_table

PEAK = [12, 24, 586, 2491, 9148, 1249, 290, 18]


def values(tmp_path, text):
    (tmp_path / "a.csv").write_text(text, encoding="utf-8")
    return read_table(tmp_path / "a.csv").values


def written(number, thousands, decimal, digits=0):
    return f"{number:,.{digits}f}".translate({ord(","): thousands, ord("."): decimal})


@pytest.mark.parametrize(
    ("text", "last_column"),
    [
        ('t,h\n0,12\n1,"2,491"\n2,586\n', [12, 2491, 586]),
        ("t;h\n0;12\n1;2.491\n2;586\n", [12, 2491, 586]),
        ("t;h\n0;12\n1;2 491\n2;586\n", [12, 2491, 586]),
        ("t\th\n0.5\t1,204\n1.5\t2,491\n", [1204, 2491]),
        ("t\th\n0,5\t1.204\n1,5\t2.491\n", [1204, 2491]),
        ("t\th\n0,5\t1,204\n1,5\t2,491\n", [1.204, 2.491]),
        ("t\th\n0\t1,204\n1\t1,002,491\n", [1204, 1002491]),
        ("t\th\n0\t1.204,5\n1\t2.491\n", [1204.5, 2491]),
        ("t\th\n0\t1204\n1\t2,491\n", [1204, 2.491]),
        ("t;h\n0;1204\n1;12.491\n2;30\n", [1204, 12491, 30]),
        ("x;t (ns)\n0;1,204\n1;2,491\n", [1.204, 2.491]),
        ("x,t (ns)\n0,1.204\n1,2.490\n", [1.204, 2.49]),
        ("t,counts\n0,3.000\n1,12.000\n", [3, 12]),
        ('x,t (ps)\n0,"1,204"\n1,"2,491"\n', [1204, 2491]),
        ("time (ps)\n2,736\n3,056\n2,720\n", [2736, 3056, 2720]),
        ("time (ns)\n2,7\n3,05\n2,72\n", [2.7, 3.05, 2.72]),
        ("12\n586\n2,491\n1,249\n", [12, 586, 2491, 1249]),
        ("bin_0;bin_1\n388;1.498\n415;1.456\n", [1498, 1456]),
        ("12;586;2,491;290\n", [290]),
        ("Counts\n0,120\n1,586\n2,491\n", [120, 586, 491]),
        ("0,5 120\n1,5 586\n", [120, 586]),
    ],
)
def test_the_rest_of_the_table_says_what_a_mark_means(tmp_path, text, last_column):
    assert values(tmp_path, text)[:, -1].tolist() == last_column


@pytest.mark.parametrize(
    "text",
    [
        "x\tt (ns)\n0\t1,204\n1\t2,491\n",
        "x;t (ps)\n0;1.204\n1;2.491\n",
        "t;h\n0,5;12\n1,5;2,491\n2,5;586\n",
        "t,h\n0,12\n1,2,491\n2,586\n",
        "row,col,time (ps)\n0,0,2,736\n0,1,3,056\n",
    ],
)
def test_a_mark_that_may_mean_either_is_refused(tmp_path, text):
    with pytest.raises(lp.InputError, match=r"line 2 .*thousands|line 3 .*thousands"):
        values(tmp_path, text)


@settings(max_examples=200, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.integers(0, 999) | st.integers(0, 10**7), min_size=3, max_size=8),
    st.sampled_from([(",", "."), (".", ","), (" ", ","), ("'", "."), ("", ","), ("", ".")]),
    st.sampled_from(";\t,"),
    st.integers(0, 3),
)
def test_numbers_in_any_style_come_back_or_are_refused(tmp_path, counts, marks, separator, digits):
    table = np.column_stack([np.arange(len(counts)) / 2, np.divide(counts, 10**digits)])
    rows = [f'"{written(t, *marks, 1)}"{separator}"{written(n, *marks, digits)}"' for t, n in table]
    try:
        found = values(tmp_path, "\n".join(rows))
    except lp.InputError as error:
        found, table = "thousands" in str(error), True
    np.testing.assert_allclose(found, table)


def test_a_response_with_thousands_keeps_its_shape(tmp_path):
    np.save(tmp_path / "a.npy", np.ones(40, int))
    found = []
    for mark in ("", ","):
        rows = [f'{25 * at},"{written(n, mark, ".")}"' for at, n in enumerate([9] * 20 + PEAK + [9] * 9)]
        (tmp_path / "irf.csv").write_text("\n".join(["Time (ps),Counts", *rows]))
        found.append(lp.read(tmp_path / "a.npy", irf=tmp_path / "irf.csv", bin_width="25ps").response)
    assert np.array_equal(found[0].values, found[1].values)
    assert "taken to separate thousands" in " ".join(found[1].notes)


def test_a_stated_bin_width_may_have_thousands(tmp_path):
    (tmp_path / "a.txt").write_text("Bin width: 1,024 ps\n3\n9\n4\n")
    assert lp.read(tmp_path / "a.txt").bin_width == pytest.approx(1.024e-9, abs=0)
