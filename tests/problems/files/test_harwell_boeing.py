import io

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.io import hb_write

from stepsizes.problems.files import read_matrix, read_vector
from tests.problems.files.samples import boeing

PLAIN = ("(3F4.1)", " 2.5-1.0 4.0")


@pytest.mark.parametrize("dtype", [float, int])
def test_reads_what_scipy_writes(save, dtype):
    rng = np.random.default_rng(0)
    dense = (1000 * rng.standard_normal((30, 30)) * (rng.random((30, 30)) < 0.2)).astype(dtype)
    hb_write(text := io.StringIO(), sparse.csc_matrix(dense))
    assert_array_equal(read_matrix(save(text.getvalue())).toarray(), dense)


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
@pytest.mark.parametrize(
    ("layout", "values"),
    [
        PLAIN,
        ("(3D9.3)", "0.250D+01-.100D+010.400D+01"),
        ("(1P,2E9.2)", " 2.50E+00-1.00E+00\n 4.00E+00"),
        ("(1p3d9.2)", " 2.50d+00-1.00d+00 4.00d+00"),
        ("(3(1PE9.2))", " 2.50E 00-1.00E 00 4.00E 00"),
        ("(3ES10.2E3)", " 2.50E+000-1.00E+000 4.00E+000"),
        ("(3E9.2)", " 0.25+001-0.10+001 0.40+001"),
        ("(2P,3F6.1)", " 250.0-100.0 400.0"),
        ("(3F4.2)", " 250-100 400"),
        ("(1X,3F4.1)", "  2.5-1.0 4.0"),
        ("(3(1P,E9.2))", " 2.50E+00-1.00E+00 4.00E+00"),
        ("(1P,3(2X,F5.1))", "   25.0  -10.0   40.0"),
        ("(2(1(F4.1)),F6.3)", " 2.5-1.0 4.000"),
        ("(3X,2(F4.1))", "    2.5-1.0\n 4.0"),
        ("(3F4.1)", " 2.5-1.0 4.0 the end"),
        ("(3F4.1)", " 2.5-1.0 4.0    0007"),
        ("(3F5.1)", "  2.5 -1.0  4.0KEY"),
        ("(2F4.1)", " 2.5-1.0 17\n 4.0     18"),
        ("(3F24.1)", f"{2.5:24}{-1.0:24}{4.0:24}12345678"),
        ("(3F4.1)", "   2.5  -1.0   4.0"),
        ("(3F5.1)", "  2.5 -1.0  0.4E1"),
    ],
)
def test_fortran_formats(save, layout, values, line_end):
    path = save(boeing("RSA", layout, values).replace("\n", line_end))
    assert_array_equal(read_matrix(path).toarray(), [[2.5, -1], [-1, 4]])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (boeing("RUA", *PLAIN), [[2.5, 0], [-1, 4]]),
        (boeing("rra", *PLAIN, sizes=(3, 2, 3)), [[2.5, 0], [-1, 4], [0, 0]]),
        (boeing("RZA", "(3F4.1)", " 0.0-1.0 0.0"), [[0, 1], [-1, 0]]),
        (boeing("RUA", "(3E9.2)", "2.5 0 Inf"), [[2.5, 0], [0, np.inf]]),
        (boeing("RUA", *PLAIN, places="134 A1\n122 A2"), [[2.5, 0], [-1, 4]]),
        (boeing("psa"), [[1, 1], [1, 1]]),
        (boeing("isa", "(3I2)", "12-113"), [[12, -1], [-1, 13]]),
        (boeing("CHA", "(3F3.0)", " 2. 0. 1.\n 3. 4. 0."), [[2, 1 - 3j], [1 + 3j, 4]]),
        (boeing("CSA", "(6F3.0)", " 2. 0. 1. 3. 4. 0."), [[2, 1 + 3j], [1 + 3j, 4]]),
    ],
)
def test_every_type(save, text, expected):
    assert_array_equal(read_matrix(save(text)).toarray(), expected)


def test_the_right_hand_side(save):
    path = save(boeing("RSA", PLAIN[0], PLAIN[1] + "\n 7.0-8.0", "(2F4.1)"))
    assert_array_equal(read_vector(path), [7, -8])
    assert read_matrix(path).sum() == 4.5
    with pytest.raises(ValueError, match="no full right-hand side"):
        read_vector(save(boeing("RSA", *PLAIN)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (boeing("RSE", *PLAIN), "line 3: .* element matrices"),
        (boeing("RSA", *PLAIN, sizes=(3, 2, 3)), "line 3: .* cannot be 3 x 2"),
        (boeing("RZA", *PLAIN), r"skew-symmetric, but entry \(1, 1\)"),
        (boeing("RSA", "(3A4)", PLAIN[1]), "line 4: the values need a format"),
        (boeing("RSA", *PLAIN, places="154\n122"), "pointers do not rise"),
        (boeing("RSA", *PLAIN, places="134\n123"), "outside 1 to 2"),
        (boeing("RSA", PLAIN[0], " 2.5**** 4.0"), r"line 7: '\*+' is not a number"),
        (boeing("RSA", "(3E20.12)", "2.5 -1.5 4"), "line 7: .*'4' as 4e-12, but '2.5'.* mixed"),
        (boeing("RSA", "(3F4.1)", " 2.5  -1 4.0"), "'-1' as -0.1, but '2.5'.* mixed"),
        (boeing("RSA", "(1P,3E20.12)", "2.5E0 -1.5 4.0E0"), "'-1.5' as -0.15, but .* mixed"),
        (boeing("RSA", "(3E20.12)", "2 -1 4"), "'2' as 2e-12; write all values with a decimal"),
        (boeing("RSA", "(9999(9999(F4.1)))", PLAIN[1]), "the values need a format"),
        (boeing("RSA", "(3X)", PLAIN[1]), "the values need a format"),
        (boeing("RSA", PLAIN[0], " 2.5-1.0"), "line 7: expected 3 fields"),
        (boeing("RSA", *PLAIN)[:-2], "cut short"),
    ],
)
def test_faults(save, text, message):
    with pytest.raises(ValueError, match=message):
        read_matrix(save(text))
