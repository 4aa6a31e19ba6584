import json
import re
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest
from scipy import io, sparse

import stepsizes as ss
from stepsizes.cli import _solve, main
from stepsizes.problems.files.streams import loader_options
from tests.support import relative_residual, tridiagonal


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    io.mmwrite("A.mtx", tridiagonal(20, corners=3))
    io.mmwrite("lower.mtx", sparse.tril(tridiagonal(20)))
    sparse.save_npz("A.npz", tridiagonal(20, corners=3))
    np.save("A.npy", tridiagonal(20, corners=3).toarray())
    np.savetxt("b.txt", np.arange(1.0, 21))
    np.save("wide.npy", np.ones((2, 3)))
    np.savetxt("short.txt", np.ones(3))


def summary(capsys, *arguments):
    status = main([*arguments, "--json"])
    return status, json.loads(capsys.readouterr().out)


@pytest.mark.parametrize(
    ("matrix", "output"), [("A.mtx", "x.npy"), ("A.npz", "x.mtx"), ("A.npy", "x.txt")]
)
def test_files_in_and_out(matrix, output):
    assert main(["solve", matrix, "b.txt", "-o", output, "--method", "BBQ", "--rtol", "1e-10"]) == 0
    x = {"x.npy": np.load, "x.mtx": io.mmread, "x.txt": np.loadtxt}[output](output).ravel()
    assert relative_residual(tridiagonal(20, corners=3), x, np.arange(1, 21)) <= 1e-10


def test_without_b_it_uses_ones_and_says_so(capsys):
    assert main(["solve", "A.mtx", "-o", "x.npy"]) == 0
    assert "A times ones" in capsys.readouterr().out
    np.testing.assert_allclose(np.load("x.npy"), 1)


@pytest.mark.parametrize(
    ("choice", "expected"),
    [([], "jacobi"), (["--preconditioner", "none"], None), (["--preconditioner", "AMG"], "amg")],
)
def test_the_json_summary(capsys, choice, expected):
    status, facts = summary(capsys, "solve", "A.mtx", *choice)
    assert (status, facts["version"], facts["status"], facts["n"]) == (0, 1, "converged", 20)
    assert facts["preconditioner"] == expected
    assert facts["relative_residual"] <= 1.5e-8


def test_the_summary_names_the_variables_of_a_matlab_file(capsys):
    io.savemat("beam.mat", {"K": tridiagonal(20), "F": np.ones(20), "A": 0.01, "b": 0.3})
    status, facts = summary(capsys, "solve", "beam.mat", "beam.mat")
    assert (status, facts["n"], facts["A_name"], facts["b_name"]) == (0, 20, "K", "F")
    main(["solve", "beam.mat", "beam.mat"])
    assert re.search("K in beam.mat, 20 unknowns\nb +F in beam.mat", capsys.readouterr().out)


def test_an_unconverged_x_is_saved_and_flagged(capsys):
    assert main(["solve", "A.mtx", "b.txt", "--maxiter", "2", "-o", "x.npy"]) == 1
    assert "x.npy (not converged" in capsys.readouterr().out
    assert np.load("x.npy").any()


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ("solve missing.mtx", "neither a file nor"),
        ("solve laplace3", "Did you mean 'laplace3d'"),
        ("solve lower.mtx", "not symmetric"),
        ("solve wide.npy", "(2, 3), but A must be square"),
        ("solve A.mtx short.txt", "(20, 20) but b has shape (3,)"),
        ("solve A.mtx --method abmin", "abbmin"),
        ("solve A.mtx -o nowhere/x.npy", "nowhere"),
        ("solve A.mtx -o x.doc", ".npy"),
        ("solve A.mtx --device cuda", "CPU only"),
        ("solve nqp3", "not a linear system"),
        ("solve laplace2d -n 0", "at least"),
        ("minimize eq_bratu", "not a function"),
        ("minimize ext_beale -n 7", "7"),
    ],
)
def test_bad_input_exits_with_2(capsys, arguments, text):
    assert main(arguments.split()) == 2
    printed = capsys.readouterr()
    assert text in printed.err
    assert not printed.out


def test_a_missing_backend_names_its_extra(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert main(["minimize", "nqp3", "--backend", "cupy"]) == 2
    assert "stepsizes[cuda12]" in capsys.readouterr().err


def test_ctrl_c_leaves_the_old_output(tmp_path, monkeypatch):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(_solve, "solve", interrupted)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert main(["solve", "A.mtx", "-o", "A.npy"]) == 130
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_minimize_and_list(capsys):
    status, facts = summary(capsys, "minimize", "raydan1", "-n", "1e3", "--method", "lmsd")
    assert (status, facts["n"], facts["method"]) == (0, 1000, "lmsd")
    assert facts["fun"] == pytest.approx(1000 * 1001 / 20)
    assert main(["list"]) == 0
    assert {*ss.methods(), *ss.problems.names()} <= set((out := capsys.readouterr().out).split())
    assert [line.split()[0] for line in out.splitlines() if "Hestenes" in line] == ["cg"]


@pytest.mark.parametrize(("columns", "words"), [(1, "1 column\n"), (3, "3 columns\n")])
def test_the_summary_counts_the_columns(capsys, columns, words):
    np.savetxt("B.txt", np.random.default_rng(0).standard_normal((20, columns)))
    assert summary(capsys, "solve", "A.mtx", "B.txt")[1]["columns"] == columns
    assert main(["solve", "A.mtx", "B.txt"]) == 0
    assert f"B.txt, {words}" in capsys.readouterr().out


def test_node_numbers_are_not_solved(capsys):
    np.savetxt("loads.txt", np.column_stack([np.arange(1, 21), np.linspace(0, 1, 20)]))
    assert main(["solve", "A.mtx", "loads.txt"]) == 2
    assert "row numbers" in capsys.readouterr().err


def test_one_file_may_give_both_a_and_b():
    A, b = tridiagonal(20, corners=3), np.arange(20.0)
    io.savemat("system.mat", {"K": A, "f": b})
    assert main(["solve", "system.mat", "system.mat", "-o", "x.npy"]) == 0
    assert relative_residual(A, np.load("x.npy"), b) <= 1.5e-8


@pytest.mark.parametrize(
    ("command", "matrix", "advice"),
    [
        ("solve", [[2, 0], [1, 2]], "only the lower triangle"),
        ("solve", [[2, 1j], [0, 2]], "only the upper triangle: .* 'hermitian'"),
        ("solve", [[2, 1], [0.5, 2]], "GMRES"),
        ("compare", [[2, 0], [1, 2]], "one triangle.* GMRES"),
    ],
)
def test_advice_on_symmetry_needs_no_python(capsys, command, matrix, advice):
    io.mmwrite("N.mtx", np.array(matrix))
    assert main([command, "N.mtx"]) == 2
    message = capsys.readouterr().err
    assert re.search(advice, message)
    assert not re.search(r"check=|stepsizes\.", message)


def test_following_the_advice_on_a_triangle_solves_it():
    path = Path("lower.mtx")
    path.write_text(path.read_text().replace("general", "symmetric"))
    assert main(["solve", "lower.mtx", "b.txt", "-o", "x.npy"]) == 0
    assert relative_residual(tridiagonal(20), np.load("x.npy"), np.arange(1, 21)) <= 1.5e-8


def test_help_and_list_are_complete(capsys):
    with pytest.raises(SystemExit):
        main(["solve", "--help"])
    text = " ".join(capsys.readouterr().out.split())
    assert "or else A times ones" in text
    assert main(["list"]) == 0
    listed = {line.split()[0] for line in capsys.readouterr().out.splitlines() if line}
    assert {"auto", "scipy-cg", "scipy-minres", "scipy-lbfgsb", "scipy-df-sane"} <= listed


def test_real_matrices(matrices, capsys):
    paths = sorted(matrices.glob("*.mtx.gz"))
    assert paths
    for path in paths:
        output = f"{path.name}.npy"
        status, facts = summary(capsys, "solve", str(path), "--rtol", "1e-8", "-o", output)
        A = io.mmread(path, **loader_options(io.mmread)).tocsr()
        true = relative_residual(A, np.load(output), A @ np.ones(A.shape[0]))
        assert facts["relative_residual"] == pytest.approx(true)
        assert (status == 0) == (true <= 1e-8)
        assert status == 0 or (path.name, facts["status"]) == ("nos7.mtx.gz", "stalled")


@pytest.mark.parametrize(
    "command",
    [
        "solve A.mtx -o A.mtx",
        "solve A.mtx b.txt -o ./b.txt",
        "solve A.npy -o link.npy",
        "solve A.svg --plot A.svg",
        "compare A.csv -o A.csv",
    ],
)
def test_no_output_replaces_an_input(capsys, command):
    np.savetxt("A.csv", 1.5 * np.eye(2))
    Path("A.svg").write_bytes(Path("A.mtx").read_bytes())
    Path("link.npy").hardlink_to("A.npy")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert main(command.split()) == 2
    assert "would destroy the input" in capsys.readouterr().err
    assert before == {path: path.read_bytes() for path in Path().iterdir()}


@pytest.mark.parametrize("command", [["solve", "A.mtx", "b.txt"], ["minimize", "mgh21"]])
def test_a_failed_run_spares_an_earlier_result(capsys, command):
    np.save("x.npy", [3.0, 5.0])
    status, facts = summary(capsys, *command, "--maxiter", "1", "-o", "x.npy")
    assert (status, facts["output"], np.load("x.npy").tolist()) == (1, None, [3, 5])


@pytest.mark.parametrize("name", ["system.mat", "system.tar.gz"])
def test_a_file_that_holds_b_is_solved_for_it(capsys, name):
    A, b = tridiagonal(20, corners=3), np.arange(1.0, 21)
    io.savemat("system.mat", {"A": A, "b": b})
    with tarfile.open("system.tar.gz", "w:gz") as archive:
        archive.add("A.mtx", "beam/beam.mtx")
        archive.add("b.txt", "beam/beam_b.txt")
    status, facts = summary(capsys, "solve", name, "-o", "x.npy")
    assert (status, facts["b"]) == (0, name)
    assert relative_residual(A, np.load("x.npy"), b) < 1e-9


def test_a_file_with_no_b_gets_ones_and_one_with_several_names_them(capsys):
    io.savemat("alone.mat", {"K": tridiagonal(20), "tolerance": 0.1})
    assert "ones" in summary(capsys, "solve", "alone.mat")[1]["b"]
    io.savemat("two.mat", {"K": tridiagonal(20), "wind": np.ones(20), "snow": np.ones(20)})
    assert main(["solve", "two.mat"]) == 2
    assert "'wind', 'snow'" in capsys.readouterr().err
