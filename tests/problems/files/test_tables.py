import io
import os

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from stepsizes.problems.files import read_matrix, read_vector

VECTORS = {
    "column": "1.5\n-2\n30\n",
    "row": "1.5 -2 30",
    "csv row": "1.5, -2, 30,\n",
    "row with heading": "a,b,c\n1.5,-2,30\n",
    "heading": "b\n1.5\n-2\n30\n",
    "heading that starts like inf": "inflow\n1.5\n-2\n30\n",
    "title": "Load case 2, in kN\n\nforce\n1.5\n\n-2\n30\n\n",
    "title above an empty cell": 'Case 2\n""\nb\n1.5\n-2\n30\n',
    "dated title": "Date,2024-01-05\nb\n1.5\n-2\n30\n",
    "comments": "# 3 values\n% 1\n1.5 # first\n-2\n30\n# end\n",
    "quoted": '"b"\n"1.5"\n"-2"\n"30"\n',
    "fortran": " 0.15D+01\n-0.2+001\n +3.0E1\n",
    "pandas": ",0\n0,1.5\n1,-2.0\n2,30.0\n",
    "pandas, filtered": ",b\n3,1.5\n7,-2.0\n9,30.0\n",
    "pandas, labelled": ",0\nleft,1.5\nmiddle,-2.0\nright,30.0\n",
    "pandas, tabs": "\t0\n0\t1.5\n1\t-2.0\n2\t30.0\n",
    "named index": "node,b\n1,1.5\n2,-2\n3,30\n",
    "write.csv": '"","x"\n"1",1.5\n"2",-2\n"3",30\n',
    "write.csv2": '"";"x"\n"1";1,5\n"2";-2\n"3";30\n',
    "write.table": '"x"\n"1" 1.5\n"2" -2\n"3" 30\n',
    "excel, decimal commas": "Kraft\r\n1,5\r\n-2\r\n30\r\n",
    "excel, fixed decimals": "1,50\n-2,00\n30,00\n",
    "excel, scientific": "1,50E+00\n-2,00E+00\n3,00E+01\n",
    "excel, quoted commas": '"1,5"\n-2\n30\n',
    "excel, row": "sep=;\n1,5;-2;30\n",
    "excel, margins": ";;\n;b;\n;1,5;\n;-2;\n;30;\n;;\n",
    "excel, unicode": "Größe\r\n1.5\r\n\N{MINUS SIGN}2\r\n30\r\n".encode("utf-16"),
    "excel, code page": "Größe\r1.5\xa0\r-2\r30\r".encode("cp1252"),
    "byte-order mark": "1.5\n-2\n30\n".encode("utf-8-sig"),
}


@pytest.mark.parametrize("form", VECTORS)
def test_one_vector(save, form):
    assert_array_equal(read_vector(save(VECTORS[form])), np.array([1.5, -2, 30]), strict=True)


@pytest.mark.parametrize("read", [read_vector, read_matrix])
@pytest.mark.parametrize(
    "text",
    [
        "1.5 2\n3\t4.25\n",
        "u,v\n1.5,2\n3,4.25\n",
        "1,5;2\n3;4,25\n",
        "1,5\t2\n3\t4,25\n",
        "1,5 2\n3 4,25\n",
        '"1,5",2\n3,"4,25"\n',
        ",0,1\n0,1.5,2.0\n1,3.0,4.25\n",
    ],
)
def test_several_columns(save, read, text):
    assert_array_equal(read(save(text)), [[1.5, 2], [3, 4.25]])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("7\n", [7]),
        ("0\n1\n2\n", [0, 1, 2]),
        ("1,2,3\n", [1, 2, 3]),
        ("4,-1\n-1,4\n", [[4, -1], [-1, 4]]),
        ("u,v\n1,5\n2,6\n", [[1, 5], [2, 6]]),
        (",0\n0,5\n1,6\n", [5, 6]),
        ("\t0\n\t5\n", [0, 5]),
        ("I,V\n0.5,2\n1.5,3\n", [[0.5, 2], [1.5, 3]]),
        ("nan\n-inf\n1\n", [np.nan, -np.inf, 1]),
        ("1+2i\n3 - 4.5i\n5\n", [1 + 2j, 3 - 4.5j, 5]),
        (" (1.0e+00+-2.0e+00j)\n", [1 - 2j]),
        ("real,imag\n1,2\n3,4\n", [1 + 2j, 3 + 4j]),
    ],
)
def test_unusual_but_clear(save, text, expected):
    assert_array_equal(read_vector(save(text)), expected)


@pytest.mark.parametrize("delimiter", [" ", ",", ";", "\t"])
@pytest.mark.parametrize("shape", [(3,), (3, 2)])
@pytest.mark.parametrize("scale", [1, 1 - 2j])
def test_reads_what_savetxt_writes(save, delimiter, shape, scale):
    x = scale * np.random.default_rng(0).standard_normal(shape)
    np.savetxt(text := io.StringIO(), x, delimiter=delimiter, header="b")
    assert_array_equal(read_vector(save(text.getvalue())), x, strict=True)


def test_the_expected_size_settles_a_first_line_of_zero(save):
    path = save("0\n1.5\n2.5\n")
    assert_array_equal(read_vector(path, rows=2), [1.5, 2.5])
    assert_array_equal(read_vector(path, rows=3), [0, 1.5, 2.5])


def test_the_expected_size_settles_a_single_row(save):
    assert read_vector(save("1.5 2.5\n"), rows=1).shape == (1, 2)
    assert read_vector(save("1.5\n"), rows=1).shape == (1,)


def test_squareness_settles_the_numbering_of_a_matrix(save):
    assert_array_equal(read_matrix(save("0,1\n2.0,0.5\n0.5,3.0\n")), [[2, 0.5], [0.5, 3]])
    assert_array_equal(read_matrix(save("0,1\n1.0,3.0\n")), [[0, 1], [1, 3]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "the file holds no numbers"),
        ("only\nwords\n", "line 2: no numbers follow 'words'"),
        ("1,5\n2,5\n", "line 1: .* decimal comma or two numbers"),
        ("0\n1.5\n2.5\n", "line 1: .* pandas"),
        ("0,1.5\n1,2.5\n2,3.5\n", "line 1: .* row numbers"),
        ("row,col,value\n1,1,2.5\n", "line 2: a table of coordinates"),
        ("1,234\n5\n", "line 1: .* thousands separator"),
        ("1,234+0j\t2\n3\t4\n", "line 1: .* thousands separator"),
        ("1.234;2\n3;4,5\n", "line 2: '4,5' has a comma but '1.234' in line 1 has a point"),
        ('"1,234.5"\n', "line 1: .* thousands separators"),
        ("1\xa0234,5\n2\xa0345,5\n", "line 1: remove the thousands separator"),
        ("1\xa0234\n2\xa0345\n", "line 1: remove the thousands separator"),
        ("load\n3,200.5\n1,100.25\n", "line 2: .* thousands separators"),
        ("load\n1.200,5\n3.100,25\n", "line 2: .* thousands separators"),
        ("1_0\n", "line 1: '1_0' is not a number"),
        ("1 2\n\n3\n", "line 3: '3' has 1 column but line 1 has 2"),
        ("1.5,,2\n", "line 1: a value is missing"),
        (",2.5\n1,3.5\n", "line 1: a value is missing"),
        ('b\n1.5\n""\n2.5\n', "line 3: a value is missing"),
        ('b\n""\n2.5\n', "line 2: a value is missing"),
        ("b\nabout 1.5\n2\n", "line 2: 'about' is not a number"),
        ("NA\n1\n2\n", "line 1: 'NA' is not a number"),
        ("#DIV/0!\n1\n", "line 1: '#DIV/0!' is not a number"),
        ("1\n#N/A\n2\n", "line 2: '#N/A' is not a number"),
        ("1.5x\n2\n", "line 1: '1.5x' is not a number"),
        ("1\n2\ntotal\n", "line 3: 'total' is not a number"),
        ("x,1.5\n2,3.5\n", "line 1: 'x' is not a number"),
        ("5 %\n6 %\n", "line 1: '%' is not a number"),
        ("2024-01\n", "line 1: '2024-01' is not a number"),
    ],
)
def test_doubt_is_an_error_that_names_the_line(save, text, message):
    with pytest.raises(ValueError, match=f"input.dat: {message}"):
        read_vector(save(text))


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="pipes have no names here")
def test_reads_a_pipe():
    source, sink = os.pipe()
    os.write(sink, b"1\n2\n")
    os.close(sink)
    with open(source):
        assert_array_equal(read_vector(f"/dev/fd/{source}"), [1, 2])
