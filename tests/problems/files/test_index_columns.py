"""Tables in which some columns are indices: loads by node, and matrices entry by entry."""

import io

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from stepsizes.problems.files import read_matrix, read_vector, write_vector


def text_of(table, **options):
    np.savetxt(text := io.StringIO(), table, **options)
    return text.getvalue()


def lines(text):
    return text.replace("|", "\n") + "\n"


@pytest.mark.parametrize(
    "text",
    [
        "node,load|1.0,1.5|2.0,-2|3.0,30",
        "load,node|1.5,1|-2,2|30,3",
        "node,load|-,kN|1,1.5|2,-2|3,30",
        "node,dof,load|[1],[1],[kN]|1,1,1.5|1,2,-2|2,1,30",
        "node load|(-) (kN)|1 1.5|2 -2|3 30",
        ",load|,kN|0,1.5|1,-2|2,30",
        "Node ID;Load|10;1,5|20;-2|30;30",
        "node,dof,load|1,1,1.5|1,2,-2|2,1,30",
        "node,direction,load|1,1,1.5|2,1,-2|3,1,30",
        "load,dof,node|1.5,1,1|-2,2,1|30,1,2",
        "load node dof|1.5 1 1|-2 1 2|30 2 1",
        ",node,load|0,1.0,1.5|1,2.0,-2|2,3.0,30",
        '"node" "load"|"1" 1 1.5|"2" 2 -2|"3" 3 30',
    ],
)
def test_headed_indices_are_dropped(save, text):
    assert_array_equal(read_vector(save(lines(text))), [1.5, -2, 30])


@pytest.mark.parametrize("rows", [None, 4])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 1 1.5|2 1 -2|3 1 30|4 1 0", "coordinates"),
        ("1 1 5|2 1 -2|3 1 30|4 1 0", "coordinates"),
        ("2.0e+00 1.0e+00 1.5e+00|4.0e+00 1.0e+00 2.0e+00", "coordinates"),
        ("1,1,5|1,2,0|2,1,0|2,2,7", "coordinates"),
        ("2,1,0.5|1,2,0|2,2,0|1,1,7", "coordinates"),
        ("0.5,1,1|0,1,2|0,2,1|7,2,2", "coordinates"),
        ("node,load|30,5|10,6|20,7|40,8", "not in the order of their node"),
        (",load|2,0.5|0,1.5|3,2.5|1,3.5", "not in the order of their row labels"),
        ('"x"|"2" 0.5|"1" 1.5|"3" 2.5|"4" 3.5', "not in the order of their row labels"),
        ("node,axis,load|1,1,5|1,2,0|2,1,0|2,2,7", "coordinates"),
        ("1.0,1.50|2.0,-2.00|3.0,30.00|4.0,0.00", "first column .* row numbers"),
        ("1 10|2 0|3 0|4 -5", "first column .* row numbers"),
        ("Knoten;Last|101;0,5|102;0|105;0|107;1", "first column .* row numbers"),
        ("3,0.5|1,0|2,0|4,1", "first column .* row numbers"),
        ("1.5,1|-2,2|30,3|0,4", "last column .* row numbers"),
        ("node,load|1,|2,|3,|4,", "values are missing"),
        ("node load|10|20|30|40", "values are missing"),
        ("load,node|,1|,2|,3|,4", "values are missing"),
        ("node,dof,load|1,1,|1,2,|2,1,|2,2,", "values are missing"),
        (",node,load|0,1,|1,2,|2,3,|3,4,", "values are missing"),
        ("1;|2;|3;|4;", "values are missing"),
        ("node,load|2,5|1,6|3,7|4,8", "not in the order of their node"),
        ("node,dof,load|1,1,5|2,1,6|1,2,7|2,2,8", "not in the order of their node and dof"),
    ],
)
def test_other_indices_are_refused(save, text, message, rows):
    with pytest.raises(ValueError, match=f"line .*{message}"):
        read_vector(save(lines(text)), rows=rows)


@pytest.mark.parametrize("separator", ", ")
def test_a_table_that_an_earlier_release_may_have_saved_opens_unless_it_is_a_load(save, separator):
    path = save(lines("1.0,1.5|2.0,-2.0|3.0,30.0|4.0,0.0".replace(",", separator)))
    assert read_vector(path).tolist() == [[1, 1.5], [2, -2], [3, 30], [4, 0]]
    with pytest.raises(ValueError, match="row numbers"):
        read_vector(path, rows=4)


@pytest.mark.parametrize("form", ["%g", "%.18e"])
@pytest.mark.parametrize(
    "table",
    [
        np.eye(6, 3),
        np.ones((6, 3)),
        np.arange(24).reshape(8, 3),
        np.column_stack([np.ones(9), np.zeros(9), np.arange(9) / 4]),
        *np.random.default_rng(0).integers(0, 5, (5, 12, 3)),
        *np.random.default_rng(0).integers(-3, 9, (5, 12, 2)),
    ],
)
def test_whole_numbers_that_are_no_indices(save, table, form):
    path = save(text_of(table, fmt=form))
    assert_array_equal(read_vector(path, rows=len(table)), table)
    assert_array_equal(read_matrix(path), table)


def test_the_ways_to_keep_a_column_that_counts(save, tmp_path):
    table = [[1, 0.5], [2, 0], [3, 4]]
    assert_array_equal(read_vector(save(lines("b1,b2|1,0.5|2,0|3,4"))), table)
    write_vector(path := tmp_path / "x.txt", table)
    assert_array_equal(read_vector(path), table)
    assert_array_equal(np.loadtxt(path), table)


@pytest.mark.parametrize("form", ["%g", "%.7e"])
@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("scale", [1, 0.25, 1 + 2j])
@pytest.mark.parametrize("assembled", [True, False])
def test_triplets(save, form, first, scale, assembled):
    A = sparse.coo_array(
        scale * sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(5, 5))
    )
    parts = [A.data.real, A.data.imag][: 1 + np.iscomplexobj(A)]
    table = np.column_stack([A.row + first, A.col + first, *parts])
    table = np.random.default_rng(0).permutation(table if assembled else np.vstack([table] * 2))
    found = read_matrix(save(text_of(table, fmt=form)))
    assert_array_equal(found.toarray(), (2 - assembled) * A.toarray())


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 1 2.5|2 3 0", [[2.5, 0, 0], [0, 0, 0]]),
        ("1,1,2|2,2,3", [[2, 0], [0, 3]]),
        ("i j value|1 1 2|2 1 1|2 2 3", [[2, 0], [1, 3]]),
        ("value,j,i|2,1,1|1,1,2|3,2,2", [[2, 0], [1, 3]]),
        (",row,col,data|0,0,0,2.5|1,0,1,1.0", [[2.5, 1]]),
    ],
)
def test_short_lists_of_triplets(save, text, expected):
    assert_array_equal(read_matrix(save(lines(text))).toarray(), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 1 2|2 2 3|3 3 4", "line 1: these 3 lines may each be one entry"),
        ("2 2 4|0 0 2.5|0 1 1|1 0 1|1 1 2.5", "line 1: .* size line"),
        ("2 2 9|1 1 2.5|1 2 1|2 1 1|2 2 2.5", "line 1: .* size line"),
        ("0,1,2|0,0,2.5|0,1,1.0|1,0,1.0|1,1,2.5", "line 1: .* heading"),
        ("1 1 .5|1 2 1|2 2 1|3 1 1|3 2 1", "line 1: .* not square"),
        ("i,j,value|1,1,|2,2,", "line 2: a value is missing"),
        ("i j v|1 1 2|2.5 1 1", "line 3: the indices must be whole"),
    ],
)
def test_doubtful_triplets(save, text, message):
    with pytest.raises(ValueError, match=message):
        read_matrix(save(lines(text)))


@pytest.mark.parametrize("text", [",a,b|1,1.5,4.0|0,3.0,1.5", "index,a,b|1,1.5,4.0|0,3.0,1.5"])
def test_the_rows_of_a_matrix_must_be_in_order_too(save, text):
    with pytest.raises(ValueError, match=r"line 3: .*not in the order"):
        read_matrix(save(lines(text)))


@pytest.mark.parametrize("text", ["\t1.5|2.5\t2.5", "1.5,|2.5,2.5", ";1,5|2,5;2,5"])
def test_an_empty_cell_in_the_first_row_is_blamed_on_that_row(save, text):
    with pytest.raises(ValueError, match="line 1: a value is missing"):
        read_vector(save(lines(text)))
