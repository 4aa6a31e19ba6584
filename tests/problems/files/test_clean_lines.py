import re

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings, strategies as st
from scipy import sparse

from stepsizes.problems.files import market_entries, read_matrix
from stepsizes.problems.files.clean_lines import count_clean_lines

BLANK = r"[ \t\r]"
INTEGER = r"[-0-9][0-9]*"
REAL = r"(?=[-.0-9])-?[0-9]*\.?[0-9]*(?:[eE][-+]?[0-9]+)?"
CLEAN_LINE = re.compile(rf"{BLANK}*(?:{INTEGER}{BLANK}+{INTEGER}{BLANK}+{REAL}{BLANK}*)?")


@st.composite
def nearly_clean_lines(draw):
    line = draw(st.sampled_from(["", "1 2 3", " 10\t20  -1.25e-07 \r", "3 4 .5E3", "5 6 7."]))
    start = draw(st.integers(0, len(line)))
    stop = start + draw(st.integers(0, 2))
    return line[:start] + draw(st.text("09 \t.eE+-,D/:\0", max_size=2)) + line[stop:]


@settings(derandomize=True, database=None, deadline=None, max_examples=400)
@given(nearly_clean_lines(), st.integers(0, 64))
def test_agrees_with_a_regular_expression_at_every_alignment(line, padding):
    text = "\n" * padding + f"1 1 1\n{line}\n2 2 2\n"
    expected = (padding + 3, 2 + bool(line.split())) if CLEAN_LINE.fullmatch(line) else None
    assert count_clean_lines(text.encode(), 2, 1) == expected


@pytest.mark.parametrize("fault", ["1 1 2.5x", "1 9 2.5", "1 1 ."])
@pytest.mark.parametrize("before", [0, 250_000, 500_000])
def test_a_fault_is_found_while_scipys_threads_are_at_work(save, fault, before):
    good = "1 2 3.5000000\n"
    header = "%%MatrixMarket matrix coordinate real general\n2 2 500001\n\n% remark\n"
    with pytest.raises(ValueError, match=f"line {before + 5}: "):
        read_matrix(save(f"{header}{good * before}{fault}\n{good * (500_000 - before)}"))


@pytest.mark.parametrize(
    "respell",
    [
        bytes,
        lambda text: text.replace(b"\n", b" \r\n"),
        lambda text: re.sub(rb"[eE]-", b"D-", text),
    ],
    ids=["plain", "crlf", "fortran"],
)
@pytest.mark.parametrize("scale", [1e-9, 1e-9 - 1j])
def test_ordinary_files_never_reach_the_slow_parser(tmp_path, monkeypatch, respell, scale):
    a = scale * np.random.default_rng(0).standard_normal((40, 30))
    path = tmp_path / "a.mtx"
    scipy.io.mmwrite(path, sparse.coo_array(a), precision=17)
    path.write_bytes(respell(path.read_bytes()))
    monkeypatch.setattr(market_entries, "_BLOCK_BYTES", 5000)
    monkeypatch.delattr(market_entries, "_respell")
    np.testing.assert_array_equal(read_matrix(path).toarray(), a)
