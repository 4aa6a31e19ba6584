import gzip
import struct
import tracemalloc

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings, strategies as st
from scipy import sparse

from stepsizes.problems.files import limits, read_matrix, read_vector
from tests.problems.files.samples import boeing, matlab, saved, tar

BANNER = "%%MatrixMarket matrix coordinate real general\n"
A = np.array([[2.0, -1], [-1, 2]])


def npy_header(shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    return saved(np.lib.format.write_array_header_1_0, header)


TEXTS = [
    b"%%MatrixMarket matrix coordinate real symmetric\n2 2 3\n1 1 2.5e0\n2 1 -1\n1 2 -1\n",
    b"%%MatrixMarket matrix array complex hermitian\n2 2\n1 0\n2 3\n4 0\n",
    b"%%MatrixMarket vector coordinate integer general\n2\n1 5\n2 6\n",
    b'Title\n"";"x"\n"1";1,5\n"2";2+3i\n',
    b"0,1\n1.5,2.5\n3.5,4.5\n",
    "1.5\t2\n3\t4\n".encode("utf-16"),
    b"1 1 2.5\n2 1 -1\n1 2 -1\n2 2 4\n2 2 0\n",
    b"node,dof,load\n1,1,2.5\n1,2,0\n2,1,-1\n",
    boeing("RSA", "(1P,3D9.2)", " 2.00D+00-1.00D+00 2.00D+00\n 1.5 2.5", "(2F4.1)").encode(),
]
BINARIES = [
    gzip.compress(TEXTS[0], mtime=0),
    saved(np.save, A),
    saved(np.savez, A),
    saved(sparse.save_npz, sparse.csr_array(A)),
    gzip.compress(tar({"m/m.mtx": TEXTS[0], "m/m_b.mtx": TEXTS[2]}), mtime=0),
]
PROBLEM = {"title": "t", "A": sparse.csc_array(A * 1j), "b": A[:, :1], "aux": {"c": [1, "x"]}}
CONTAINERS = {
    "tar": tar({"m/m.mtx": TEXTS[0], "m/m_b.mtx": TEXTS[2]})[:2048],
    "mat": matlab(Problem=PROBLEM),
    "compressed mat": matlab(compress=True, Problem=PROBLEM),
}


@st.composite
def damaged_files(draw):
    content = draw(st.sampled_from([*TEXTS, *BINARIES, *CONTAINERS.values()]))
    tokens = st.sampled_from(
        [*b', ; " - . 0 9 e # % nan inf 99999999999'.split(), b"\n", b"\r", b" "]
    )
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(content)))
        patch = draw(st.binary(max_size=3) | tokens)
        stop = start + draw(st.sampled_from([0, len(patch), len(patch), 5, len(content)]))
        content = content[:start] + patch + content[stop:]
    return content


@settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=1000,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(damaged_files() | st.binary(), st.sampled_from([read_matrix, read_vector]))
def test_damage_gives_numbers_or_an_error_that_names_the_file(save, content, read):
    assert_numbers_or_named_error(read, save(content))


@pytest.mark.parametrize("read", [read_matrix, read_vector])
@pytest.mark.parametrize("content", [CONTAINERS["mat"], TEXTS[-1]], ids=["mat", "boeing"])
def test_damage_to_each_byte_in_turn(save, content, read):
    for place in range(len(content)):
        for byte in (b"\0", b"\x0e", b"9", b"\xff"):
            assert_numbers_or_named_error(read, save(content[:place] + byte + content[place + 1 :]))


def assert_numbers_or_named_error(read, path):
    try:
        outcome = read(path)
    except ValueError as error:
        outcome = error
    if isinstance(outcome, ValueError):
        assert str(outcome).startswith(f"{path}: ")
    else:
        assert np.issubdtype(outcome.dtype, np.number)
        if sparse.issparse(outcome):
            outcome.check_format(full_check=True)


@pytest.mark.parametrize("content", BINARIES, ids=["gzip", "npy", "npz", "sparse npz", "tar.gz"])
def test_a_truncated_binary_file_is_refused(save, content):
    for length in range(8, len(content), 7):
        with pytest.raises(ValueError, match=r"input\.dat: not a usable"):
            read_matrix(save(content[:length]))


@pytest.mark.parametrize(
    "content",
    [CONTAINERS["mat"], CONTAINERS["compressed mat"], TEXTS[-1][:-1]],
    ids=["mat", "compressed mat", "boeing"],
)
def test_a_file_cut_short_gives_no_right_hand_side(save, content):
    for length in range(len(content) // 2, len(content)):
        with pytest.raises(ValueError, match=r"input\.dat: "):
            read_vector(save(content[:length]))


def test_system_errors_stay_system_errors(tmp_path):
    with pytest.raises(FileNotFoundError):
        read_matrix(tmp_path / "absent.mtx")
    with pytest.raises((IsADirectoryError, PermissionError)):
        read_vector(tmp_path)


def assert_refused_cheaply(path, message, read=read_vector):
    import scipy.io  # noqa: F401  (so that loading it is not counted)

    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            read(path)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("size", [10**9, 10**12, 10**25])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BANNER + "{0} {0} 1\n1 1 1\n", "line 2: .* the limit is"),
        (BANNER + "2 2 {0}\n1 1 1\n", "line 2: .* only 1 follow"),
        (BANNER + "{0} {0} {0}\n1 1 1\n", "line 2: .* only 1 follow"),
        ("%%MatrixMarket matrix array real symmetric\n{0} {0}\n1\n", "line 2: .* only 1 follow"),
    ],
)
def test_a_huge_claim_in_text(save, text, message, size):
    assert_refused_cheaply(save(text.format(size)), message)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (npy_header((10**9,)), "8,000,000,000 bytes but 0 follow"),
        (npy_header((10**12, 0)), "the limit is"),
        (saved(np.savez, format="coo", shape=[10**9] * 2, data=[1], row=[0], col=[0]), "limit is"),
        (BANNER + "100000 100000 1\n1 1 1\n", "10,000,000,000 values"),
    ],
    ids=["npy", "empty npy", "npz", "too large to make dense"],
)
def test_other_huge_claims(save, content, message):
    assert_refused_cheaply(save(content), message)


def with_shape(content, rows, columns):
    old, new = (struct.pack("4i", 5, 8, *shape) for shape in (A.shape, (rows, columns)))
    assert old in content
    return content.replace(old, new)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_shape(matlab(A=A), 40000, 40000), "4 values do not fill"),
        (with_shape(matlab(A=sparse.csc_array(A)), 10**9, 2), "the limit is"),
        (with_shape(matlab(A=sparse.csc_array(A)), 2, 10**7), "pointers or values do not fit"),
        (with_shape(matlab(A=A.astype(object)), 40000, 40000), "no single matrix"),
        ("1 1 2.5\n1e12 1e12 0\n", "the limit is"),
        (boeing("PSA", sizes=(10**9, 10**9, 3)), "the limit is"),
        (boeing("PSA", sizes=(10**9, 10**9, 10**12)), "line 5: expected 8 fields"),
    ],
    ids=["mat", "mat rows", "mat columns", "mat cells", "triplets", "boeing", "boeing entries"],
)
def test_huge_claims_for_a_matrix(save, content, message):
    assert_refused_cheaply(save(content), message, read_matrix)


def test_packing_twice_does_not_multiply_the_limit(save, monkeypatch):
    content = matlab(compress=True, b=np.ones(5 * 10**6))
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 10**6)
    monkeypatch.setattr(limits, "MAX_PACKING_RATIO", 2000)
    assert read_vector(save(content)).size == 5 * 10**6
    assert_refused_cheaply(save(gzip.compress(content)), "unpack to more than the limit")
    assert_refused_cheaply(save(gzip.compress(tar({"b.mat": content}))), "inside an archive")


@pytest.mark.parametrize(
    "pack",
    [
        lambda x: gzip.compress(saved(np.save, x)),
        lambda x: saved(np.savez_compressed, x),
        lambda x: gzip.compress(tar({"b.npy": saved(np.save, x)})),
        lambda x: matlab(compress=True, b=x),
    ],
    ids=["gzip", "zip", "tar.gz", "mat"],
)
def test_the_limit_on_unpacked_size(save, monkeypatch, pack):
    path = save(pack(np.ones(5 * 10**6)))
    assert read_vector(path).sum() == 5 * 10**6
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 3 * 10**7)
    assert_refused_cheaply(path, "unpack to more than the limit of 30,000,000")

    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 10)
    ordinary = np.arange(1000.0)
    np.testing.assert_array_equal(read_vector(save(pack(ordinary))), ordinary)
