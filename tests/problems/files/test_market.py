import codecs
import gzip
import itertools

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal
from scipy import sparse

from stepsizes.problems.files import market_entries, read_matrix, read_vector

CLEAN = (
    "%%MatrixMarket matrix coordinate real symmetric\n% by Müller\n"
    "3 3 4\n1 1 4\n2 1 -1.5\n2 2 5e0\n3 3 6\n"
)
MATRIX = [[4, -1.5, 0], [-1.5, 5, 0], [0, 0, 6]]


def market(kind, *lines):
    return "\n".join([f"%%MatrixMarket matrix {kind}", *lines, ""])


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else matrix


@pytest.fixture(autouse=True, params=["one block", "a block per line", "tolerant parser"])
def route(request, monkeypatch):
    if request.param == "a block per line":
        monkeypatch.setattr(market_entries, "_BLOCK_BYTES", 1)
    if request.param == "tolerant parser":
        monkeypatch.setattr(market_entries, "count_clean_lines", lambda *_: None)


@pytest.mark.parametrize(
    ("layout", "field", "symmetry"),
    [
        *itertools.product(
            ["coordinate", "array"],
            ["real", "integer", "complex"],
            ["general", "symmetric", "skew-symmetric"],
        ),
        ("coordinate", "complex", "hermitian"),
        ("array", "complex", "hermitian"),
        ("coordinate", "pattern", "general"),
        ("coordinate", "pattern", "symmetric"),
    ],
)
def test_reads_what_scipy_writes(tmp_path, layout, field, symmetry):
    real, imaginary = np.random.default_rng(0).integers(-3, 4, (2, 5, 5))
    a = {"real": real / 8, "complex": real + 1j * imaginary}.get(field, real)
    mirrored = {"symmetric": a + a.T, "skew-symmetric": a - a.T, "hermitian": a + a.conj().T}
    a = mirrored.get(symmetry, a[:, :3])
    source = sparse.coo_array(a) if layout == "coordinate" else a
    scipy.io.mmwrite(tmp_path / "a.mtx", source, field=field, symmetry=symmetry)

    found = read_matrix(tmp_path / "a.mtx")

    assert type(found) is (sparse.csr_array if layout == "coordinate" else np.ndarray)
    assert found.dtype == (complex if field == "complex" else float)
    assert_array_equal(dense(found), a != 0 if field == "pattern" else a)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2.5D+03", 2500),
        ("2.5d3", 2500),
        ("2.5-103", 2.5e-103),
        ("-2.5+103", -2.5e103),
        ("+2.5", 2.5),
        ("2,5", 2.5),
        ("2,5E-1", 0.25),
        ("\N{MINUS SIGN}2.5", -2.5),
        (".5", 0.5),
        ("5.", 5),
        ("2.5 % a remark", 2.5),
        ("-Infinity", -np.inf),
        ("1e999", np.inf),
        ("1e-999", 0),
        ("5e-324", 5e-324),
        ("NaN", np.nan),
    ],
)
def test_spellings_of_a_number(save, text, value):
    assert_array_equal(read_matrix(save(market("array double general", "1 1", text))), [[value]])
    path = save(market("coordinate real general", "1 1 1", f"1 1 {text}"))
    assert_array_equal(read_matrix(path).toarray(), [[value]])


SAME_AS_CLEAN = {
    "lower case": CLEAN.lower(),
    "upper case": CLEAN.upper(),
    "one percent sign": CLEAN[1:],
    "spaced banner": CLEAN.replace("%%", "%% "),
    "indented": "  " + CLEAN.replace("\n", "\n\t "),
    "comment above": "% MatrixMarket export\n\n" + CLEAN,
    "comment among entries": CLEAN.replace("2 2 5", "% note\n2 2 5"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "latin-1": CLEAN.encode("latin-1"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "blank lines": CLEAN.replace("\n", "\n \n\n"),
    "tabs": CLEAN.replace(" ", "\t"),
    "no last newline": CLEAN.rstrip() + " ",
    "dos end of file": CLEAN + "\x1a",
    "real indices": CLEAN.replace("2 1 ", "2.0e+00 1.0 "),
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip of utf-16": gzip.compress(CLEAN.encode("utf-16")),
    "upper triangle": CLEAN.replace("2 1 ", "1 2 "),
    "both triangles": CLEAN.replace("3 3 4", "3 3 5") + "1 2 -1.5\n",
    "both up to rounding": CLEAN.replace("3 3 4", "3 3 5") + "1 2 -1.5000000000000002\n",
    "duplicates": CLEAN.replace("3 3 4", "3 3 5").replace("2 1 -1.5", "2 1 -1\n2 1 -.5"),
}


@pytest.mark.parametrize("form", SAME_AS_CLEAN)
def test_same_as_the_clean_file(save, form):
    assert_array_equal(read_matrix(save(SAME_AS_CLEAN[form])).toarray(), MATRIX)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            market("coordinate real symmetric", "3 3 2", "2 1 7", "2 3 8"),
            [[0, 7, 0], [7, 0, 8], [0, 8, 0]],
        ),
        (
            market("coordinate complex hermitian", "2 2 2", "2 1 1 2", "1 2 1 -2"),
            [[0, 1 - 2j], [1 + 2j, 0]],
        ),
        (market("coordinate pattern symmetric", "2 2 2", "2 1", "1 2"), [[0, 1], [1, 0]]),
        (market("array real symmetric", "2 2", "1", "2", "2", "3"), [[1, 2], [2, 3]]),
        (market("array integer general", "2 1", "-2.0", "1" + "0" * 20), [[-2], [1e20]]),
        (market("coordinate real symmetric", "2 2 0"), np.zeros((2, 2))),
        (market("coordinate real general", "0 0 0"), np.zeros((0, 0))),
    ],
)
def test_unusual_but_clear(save, text, expected):
    assert_array_equal(dense(read_matrix(save(text))), expected)


@pytest.mark.parametrize(
    "text",
    [
        market("array real general", "3 1", "1.5", "0", "3"),
        market("array real general", "1 3", "1.5", "0", "3"),
        market("coordinate real general", "3 1 2", "3 1 3", "1 1 1.5"),
        "%%MatrixMarket vector array real general\n3\n1.5\n0\n3\n",
        "%%MatrixMarket vector coordinate real general\n3 2\n3 3\n1 1.5\n",
        "%%MatrixMarket vector coordinate real general\n3\n1 1.5e+000\n2 0\n3 3\n",
    ],
)
def test_right_hand_sides(save, text):
    assert_array_equal(read_vector(save(text)), np.array([1.5, 0, 3]), strict=True)


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ("0 1 2", "index 0 is outside 1 to 2; Matrix Market counts from 1"),
        ("1 3 2", "index 3 is outside 1 to 2"),
        ("1 1 +-2", "is not a number"),
        ("- 1 2", "index '-' is not an integer"),
        ("-1 1 2", "index -1 is outside"),
        ("1 99999999999999999999 2", "is outside"),
        ("1 1.5 2", "index '1.5' is not an integer"),
        ("1 1.5", "calls for 3 numbers"),
        ("1 1-2", "calls for 3 numbers"),
        ("1 1 2 3", "calls for 3 numbers"),
        ("1 1 2.5 kN", "calls for 3 numbers"),
        ("1 1 1,234", "decimal comma or a thousands separator"),
        ("1 1 1,234.5", "remove the thousands separators"),
        *(
            (f"1 1 {junk}", "is not a number")
            for junk in [
                "2.5x",
                "2.5.1",
                "2e",
                "2e+",
                "1e2.5",
                "1-2",
                "1_0",
                "0x10",
                ".",
                "-",
                "-e5",
                "1/2",
            ]
        ),
    ],
)
def test_a_bad_entry_is_named(save, entry, cause):
    path = save(market("coordinate real general", "%", "2 2 3", "2 2 1", "", entry, "2 1 1"))
    with pytest.raises(ValueError, match=f"input.dat: line 6: .*{cause}"):
        read_matrix(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (market("coordinate integer general", "1 1 1", "1 1 2.5"), "line 3: '2.5' is not an int"),
        (market("array integer general", "1 1", "25e-1"), "line 3: '25e-1' is not an integer"),
        (market("coordinate pattern general", "1 1 1", "1 1 2"), "line 3: .* calls for 2"),
        (market("coordinate complex general", "1 1 1", "1 1 2"), "line 3: .* calls for 4"),
        (market("array real general", "2 2", "1 2", "3 4"), "line 3: .* calls for 1 number per"),
        (CLEAN.replace("3 3 4", "3 3 5"), "line 3: 5 entries are declared but only 4 follow"),
        (CLEAN.replace("3 3 4", "3 3 3"), "line 7: more entries than the 3 declared in line 3"),
        (market("array real symmetric", "3 3", *"1234567"), "line 9: more entries than the 6"),
        (CLEAN.replace("3 3 4", "3 3 5") + "1 2 9\n", "line 8: .* not symmetric"),
        (market("array real symmetric", "2 2", *"1234"), "line 5: .* not symmetric"),
        (market("coordinate real skew-symmetric", "1 1 1", "1 1 2"), "line 3: .* not skew"),
        (CLEAN.replace("3 3 4", "3 4 4"), "line 3: .* must be square"),
        (CLEAN.replace("3 3 4", "3 3"), "line 3: expected the size line"),
        (CLEAN.replace("3 3 4", "-3 -3 4"), "line 3: expected the size line"),
        (market("array real general"), "line 1: .* found the end of the file"),
        (market("coordinate real"), "line 1: the banner must read"),
        (market("coordinate reel general"), "line 1: unknown field 'reel'"),
        (market("array pattern general", "1 1"), "line 1: .* cannot be 'pattern'"),
        (CLEAN.partition("\n")[2], "line 2: .* put a banner"),
    ],
)
def test_a_contradiction_is_named(save, text, message):
    with pytest.raises(ValueError, match=f"input.dat: {message}"):
        read_matrix(save(text))


def test_ctrl_c_passes_through_scipy(save, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(market_entries, "count_clean_lines", interrupt)
    with pytest.raises(KeyboardInterrupt):
        read_matrix(save(CLEAN))
