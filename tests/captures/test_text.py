"""Tables of samples as scripts, instruments and spreadsheets write them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from adaf.captures import text
from tests.captures.helpers import codes, counting, read, refused

STYLES = ["{0:g}|{1:g}", "{0:.6E}|{1:.6E}", "{0:g}{1:+g}i", "({0:e}{1:+e}j)", "{0:.3f} {2} {3:.3f}i"]


@settings(max_examples=200)
@given(
    st.sampled_from(STYLES),
    st.sampled_from([",", ", ", ";", "\t", " ", "   ", "|"]),
    st.sampled_from(".,"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.fixed_dictionaries(dict.fromkeys(["title", "header", "counter", "quoted"], st.booleans())),
    st.integers(1, 3),
    st.integers(0, 99),
)
def test_any_way_of_writing_gives_the_values(
    tmp_path_factory, style, separator, point, encoding, newline, extras, antennas, seed
):
    expected = np.random.default_rng(seed).integers(-999, 999, (20, antennas, 2)) @ [1, 1j] / 8
    quote = '"' * (extras["quoted"] or point in separator)

    def cells(value):
        written = style.format(value.real, value.imag, "+-"[int(value.imag < 0)], abs(value.imag))
        return written.replace(".", point).split("|")

    names = [f"{part}{n}" for n in range(antennas) for part in (("I", "Q") if "|" in style else ("rx",))]
    rows = [["time"] * extras["counter"] + names] * extras["header"]
    for number, row in enumerate(expected):
        rows.append([str(number)] * extras["counter"] + [cell for value in row for cell in cells(value)])
    lines = ["Messung für Zelle 7", ""] * extras["title"]
    lines += [separator.join(quote + cell + quote for cell in row) for row in rows]
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text("\n".join(lines) + "\n" * (seed % 3), encoding, newline=newline)
    values, samples = read(path)
    assert np.array_equal(values.reshape(expected.shape), expected)
    assert codes(samples) == []


@pytest.mark.parametrize(
    "written",
    [
        "Q0,I0,Q1,I1\n2,1,-4,3\n6,5,8,-7\n",
        "re_a re_b im_a im_b\n1 3 2 -4\n5 -7 6 8\n",
        "Time (s),In-phase 1,Quadrature 1,I 2,Q 2,note\n12:00,1,2,3,-4,a\n12:01,5,6,-7,8,b\n",
        ",0,1\n0,(1+2j),(3-4j)\n1,(5+6j),(-7+8j)\n",
        "Q10,I9,I10,Q9\n-4,1,3,2\n8,5,-7,6\n",
        "rx1,rx0,note\n3-4i,1+2i,good\n-7+8i,5+6i,bad\n",
        "0,1,2,3\n1,2,3,-4\n5,6,-7,8\n",
        '"a","b"\n"1",1+2i,3-4i\n"2",5+6i,-7+8i\n',
        "(1,2) (3,-4)\n(5,6) (-7,8)\n",
        "sep=;\nSampleRate;1e6\n\n1;2;3;\u22124;\n;;;;\n# a pause\n5;6;-7;8;\n",
        ",1,2,3,-4\n,5,6,-7,8\n",
        "# name: rx\n# rows: 2\n 1+2*i 3+-4*i\n 5+6*i -7+8*i\n",
    ],
)
def test_headers_and_habits_of_other_tools(written, tmp_path):
    (tmp_path / "x.txt").write_text(written, "utf-8")
    assert read(tmp_path / "x.txt")[0].tolist() == [[1 + 2j, 3 - 4j], [5 + 6j, -7 + 8j]]


def test_a_last_line_cut_short_is_left_out(tmp_path):
    (tmp_path / "x.csv").write_text("1,-2,2,-4\n3,-6,4,-8\n5,-1")
    values, samples = read(tmp_path / "x.csv")
    assert np.array_equal(values, counting(2, 2))
    assert codes(samples) == ["truncated_file"]


@pytest.mark.parametrize(
    ("written", "words"),
    [
        ("1,2\n3\n5,6\n", "line 2 of"),
        ("I,Q\n1,2\n3,#N/A\n", "'#n/a' in column 2"),
        ("1,x\n3,4\n5,6\n", "line 1 of"),
        ("#N/A,2\n3,4\n5,6\n", "line 1 of"),
        ("1,2\n#N/A,4\n5,6\n", "line 2 of"),
        ("1,2,3,4\n5,,7,8\n", "'' in column 2"),
        ("1.234;5\n567;-2.345\n", "separators of thousands"),
        ("1.234,5;6\n1;2\n", "'1.234,5'"),
        ("123;5\n" * 300 + "1.056;5\n", "separators of thousands"),
        ("1,(2)\n3,4\n", "'(2)' in column 2"),
        ("I0,Q0,I1\n1,2,3\n", "2 I and 1 Q columns"),
        ("mag,phase\n1,2\n3,4\n", "not polar form"),
        ("1,2,3\n4,5,6\n", "even number of filled columns"),
        ("words\n" * 5000, "no row of numbers"),
        ("\1\2\3\0\4", "is not text"),
    ],
    ids=range(15),
)
def test_a_malformed_table_is_refused_by_line(written, words, tmp_path):
    (tmp_path / "x.csv").write_text(written)
    assert words in refused(tmp_path / "x.csv")


def test_an_oversized_file_is_not_read(tmp_path):
    with (tmp_path / "x.csv").open("wb") as file:
        file.truncate(text.MAX_BYTES + 1)
    assert "raw samples or .npy [too_large]" in refused(tmp_path / "x.csv")
