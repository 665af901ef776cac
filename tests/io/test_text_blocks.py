"""Tables that are longer than one block, most of whose rows go to the compiled reader."""

import numpy as np
import pytest

import lidar_ppl as lp
from lidar_ppl.io.text import body, table
from lidar_ppl.io.text.table import read_table

ROWS = 600
TIMES, COUNTS = np.arange(ROWS) / 4, np.random.default_rng(0).integers(1000, size=ROWS)
COUNTS[400:] *= 37


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(table, "BLOCK", 200)


def lines(row="{t},{n}"):
    return [
        row.format(t=t, n=n, comma=str(t).replace(".", ","), dotted=f"{n:,}".replace(",", "."))
        for t, n in zip(TIMES, COUNTS, strict=True)
    ]


def read(tmp_path, rows, header="t (ns),counts", end="\n", encoding="utf-8"):
    (tmp_path / "a.csv").write_bytes(end.join([header, *rows]).encode(encoding))
    return read_table(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("header", "row", "how"),
    [
        ("t (ns),counts", "{t},{n}", {}),
        ("t (ns),counts", "{t},{n}", {"end": "\r\r\n", "encoding": "utf-16"}),
        ("t (ns),counts", "{t},{n}", {"end": "\r", "encoding": "utf-16-le"}),
        ("T = 20 °C\nt (ns),counts", "{t},{n}", {"encoding": "cp1252"}),
        ("t (ns) counts", "  {t}   {n} ", {}),
        ("t (ns),counts", "{t},{n}\n# a comment, 5", {}),
        ("t (ns),counts,remark", "{t},{n},", {}),
        ("t (ns);counts", "{comma};{dotted}", {}),
        ("t (ns),counts", '"{t}","{n:,}"', {}),
        ("t (ns)\tcounts", "{t}\t{n:,}", {}),
        ("date,t (ns),kind,counts", '2021-08-03 04:05:{n},{t},"a, b",{n}', {}),
        ("# a long title\n" * 30 + "t (ns),counts", "{t},{n}", {}),
    ],
)
def test_every_spelling_is_read_mostly_by_the_compiled_reader(tmp_path, monkeypatch, header, row, how):
    slow, parse = [], body.parse_numbers
    monkeypatch.setattr(body, "parse_numbers", lambda *given: slow.extend(given[1]) or parse(*given))
    found = read(tmp_path, lines(row), header, **how)
    np.testing.assert_array_equal(found.values, np.c_[TIMES, COUNTS])
    assert found.names == ["t (ns)", "counts"]
    assert len(slow) < ROWS / 4


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("125,oops", "line 502 .* 'oops'"),
        ("125,inf", "line 502 .* 'inf'"),
        ("#DIV/0!,7", "line 502 .* '#DIV/0!'"),
        ("nan,nan", "line 502 .* 'nan'"),
        ("second part", "line 502 .* 'second part'"),
        ("125", "line 502 .* 1 of the table's 2"),
        ("125,7,8", "which line 502 has"),
        ("125,2,491", "line 502 .* thousands"),
    ],
)
def test_a_late_fault_is_named_by_its_line(tmp_path, fault, cause):
    rows = lines()
    rows[500] = fault
    with pytest.raises(lp.InputError, match=cause):
        read(tmp_path, rows)


def test_what_first_appears_late_is_kept(tmp_path):
    rows = lines("{t},{n},,")
    rows[300], rows[400], rows[500] = "75,NA,,", "100,1,2.5,", "125,1,,cloud"
    found = read(tmp_path, [*rows, "End of data"], "t,a,b,remark")
    assert found.names == ["t", "a", "b"]
    assert np.flatnonzero(np.isnan(found.values[:, 1])).tolist() == [300]
    assert np.flatnonzero(found.values[:, 2] == 2.5).tolist() == [400]
    ((name, words),) = found.words
    assert (name, np.flatnonzero(words.which).tolist(), words.distinct[1]) == ("remark", [500], "cloud")
    assert "skipped the text from line 602 on" in found.notes[-1]


def test_an_open_quote_swallows_no_rows(tmp_path):
    rows = lines("{t},{n},a")
    rows[300] = rows[300].replace("a", '"a')
    assert len(read(tmp_path, rows, "t,n,remark").values) == ROWS


def test_late_markers_in_a_dump_are_left_out(tmp_path):
    rows = [f"{'MAR' if at % 250 == 249 else 'CHN'} {at} {n}" for at, n in enumerate(COUNTS)]
    (tmp_path / "a.txt").write_text("\n".join(["type nsync dtime", *rows]))
    assert lp.read(tmp_path / "a.txt").photons == ROWS - 2


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-be", "utf-32"])
def test_headings_keep_their_letters(tmp_path, encoding):
    assert read(tmp_path, lines(), "t (µs),Intensité", encoding=encoding).names == ["t (µs)", "Intensité"]


def test_true_and_false_are_numbers_in_a_small_table(tmp_path):
    assert read(tmp_path, ["FALSE,true"], "True,False").values.tolist() == [[1, 0], [0, 1]]
