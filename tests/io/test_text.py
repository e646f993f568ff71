"""Matrices as spreadsheets, MATLAB, NumPy and people write them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import torchbilinear as tb

MATRIX = [[1.5, -2.25, 3000], [0.004, 5, -6]]


def load(folder, content, key="", **options):
    (folder / "a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return tb.io.load(f"{folder / 'a.csv'}{key}", **options).tolist()


@pytest.mark.parametrize(
    "content",
    [
        "1.5,-2.25,3000\n0.004,5,-6",
        "1.5, -2.25, 3e3,\r\n\r\n,,,\r\n.004, +5, -6.,\r\n",
        "  1.5E+00  -2.25  3.0D+03\r  4e-3  5  \N{MINUS SIGN}6\r",
        "1,5;-2,25;3000\n0,004;5;-6\n",
        "sep=;\n1,5;-2,25;3.000,0\n0,004;5;-6\n",
        "1,5\t-2,25\t3 000\n0,004\t5\t-6\n",
        "1,5 -2,25 3000\n0,004 5 -6\n",
        '"1,5","-2,25","3000"\n"0,004","5","-6"\n',
        '1.5,-2.25,"3,000.0"\n0.004,5,-6\n',
        "Run 7, 2024\n\na,b,c\nV,V,mV\n1.5,-2.25,3000\n0.004,5,-6\n",
        "# 2 3\n% more\n1.5 -2.25 3000  # first\n0.004 5 -6\n",
        ",0,1,2\n0,1.5,-2.25,3000.0\n1,0.004,5.0,-6.0\n",
        '"","V1","V2","V3"\n"1",1.5,-2.25,3000\n"2",0.004,5,-6\n',
        "```\na,b,c,note\n1.5,-2.25,3000,fine\n0.004,5,-6,\n```\n",
        "Run 7\n1.5, -2.25, 3000\n0.004, 5, -6\n",
        "name;a;b;c\nfirst;1,5;-2,25;3000\nsecond;0,004;5;-6\n",
        *(
            "Größe\n1,5;-2,25;3000\n0,004;5;-6\n".encode(encoding)
            for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
        ),
    ],
)
def test_dialects(tmp_path, content):
    assert load(tmp_path, content) == MATRIX


@pytest.mark.parametrize(
    "content",
    [
        "1+2i,-0.5-1e-3i,3i",
        "1 + 2i   -0.5 - 1e-3i   0 + 3i",
        " (1+2j)\n (-5e-1+-1e-3j)\n (0+3j)\n",
        "1+2*I;-0,5-0,001i;3J",
        "Im (V);Re (V)\n2;1\n-0.001;-0.5\n3;0\n",
        "Real,Imag\n1,2\n-0.5,-0.001\n0,3\n",
    ],
)
def test_complex_numbers(tmp_path, content):
    assert load(tmp_path, content) == [1 + 2j, -0.5 - 0.001j, 3j]


def test_one_column_of_decimal_commas(tmp_path):
    assert load(tmp_path, "y\n1,5\n-0,25\n3,05\n") == [1.5, -0.25, 3.05]
    assert load(tmp_path, "1,5\n2\n") == [1.5, 2]
    assert load(tmp_path, "1,5\n2,-3\n") == [[1, 5], [2, -3]]


@pytest.mark.parametrize(
    ("content", "flag", "options", "expected"),
    [
        ("1,5\n2,25\n", "--decimal", {"decimal": ","}, [1.5, 2.25]),
        ("1,5\n2,25\n", "--decimal", {"decimal": "."}, [[1, 5], [2, 25]]),
        ("1.234;5\n", "--decimal", {"decimal": ","}, [1234, 5]),
        ("1,234\t5\n", "--decimal", {"decimal": "."}, [1234, 5]),
        ("0,1\n0.5,2.5\n", "--skip-rows", {"skip_rows": 1}, [0.5, 2.5]),
        ("0,1\n0.5,2.5\n", "--skip-rows", {"skip_rows": 0}, [[0, 1], [0.5, 2.5]]),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(
    tmp_path, content, flag, options, expected
):
    with pytest.raises(ValueError, match=flag):
        load(tmp_path, content)
    assert load(tmp_path, content, **options) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1.5,2,x\n4.5,5,6\n7.5,8,9\n", "line 1, column 3"),
        ("1.5O\n2.5\n3.5\n", "line 1, column 1"),
        ("1.5,2,3\n4.5,,6\n7.5,8,9\n", "line 2, column 2"),
        ("1.5,2,3\n4.5,5,6\n7.5,8\n", "line 3: expected 3 cells"),
        ("1.5,2\n4.5,5,6\n7.5,8,9\n", "line 2: expected 2 cells"),
        ("1.5\n#N/A\n2.5\n", "line 2"),
        ("n/a\n1.5\n2.5\n", "line 1"),
        ("1.5\n(2.5)\n3.5\n", "line 2"),
        ("a,b\n", "none of its lines"),
        ("", "none of its lines"),
    ],
)
def test_a_slip_is_never_skipped(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        load(tmp_path, content)


def test_a_column_by_its_title(tmp_path):
    assert load(tmp_path, "time,Y\n0.0,1.5\n0.1,2.5\n", ":y") == [1.5, 2.5]


@given(
    array=arrays.arrays(
        st.sampled_from([np.float64, np.complex128, np.int32]), arrays.array_shapes(max_dims=2)
    ),
    extension=st.sampled_from(["csv", "tsv", "txt"]),
)
def test_what_is_saved_comes_back_exactly(tmp_path_factory, array, extension):
    path = tmp_path_factory.mktemp("text") / f"a.{extension}"
    tb.io.save(path, array)
    np.testing.assert_array_equal(tb.io.load(path).reshape(array.shape), array)
