"""The command ``stepsizes reproduce``, and how it judges and reports."""

import csv
import json
import sys

import pytest

from stepsizes._reproduce import PAPERS, _figures, _report, dai_yuan, di_serafino, select
from stepsizes._reproduce._tables import FAILED, Cell, Row, Table, Verdict, between, within
from stepsizes.cli import main


@pytest.mark.parametrize(
    ("typed", "name"),
    [
        ("barzilai-borwein", "barzilai-borwein"),
        ("Barzilai & Borwein 1988", "barzilai-borwein"),
        ("BB", "barzilai-borwein"),
        ("dai_yuan", "dai-yuan"),
        ("Dai and Yuan", "dai-yuan"),
        ("di", "di-serafino"),
        ("Di Serafino et al.", "di-serafino"),
        ("TMDGrad", "farid"),
        ("f", "farid"),
    ],
)
def test_names_are_forgiving(typed, name):
    assert [paper.names[0] for paper in select(typed)] == [name]


@pytest.mark.parametrize(
    ("typed", "complaint"),
    [("d", "several papers; choose from dai-yuan, di-serafino."), ("newton", "not a known paper")],
)
def test_a_bad_name_is_refused(typed, complaint, capsys):
    assert main(["reproduce", typed]) == 2
    assert complaint in capsys.readouterr().err


@pytest.mark.parametrize(
    ("band", "printed", "inside", "outside"),
    [
        (within(), 3, [3], [2, 4]),
        (within(factor=2), 10, [5, 20], [4.9, 20.1, FAILED, float("nan")]),
        (within(margin=1, share=0.3), 2, [1, 3], [0.9, 3.1]),
        (within(margin=1, share=0.3), 100, [70, 130], [69, 131]),
        (within(factor=2), FAILED, [FAILED], [5000]),
        (between(1, 4), 100, [1, 4], [0, 5, FAILED]),
    ],
)
def test_bands(band, printed, inside, outside):
    assert all(band(ours, printed) for ours in inside)
    assert not any(band(ours, printed) for ours in outside)


def test_a_row_takes_its_worst_verdict_unless_scaled_down():
    right, wrong, shown = Cell(1, 1, within()), Cell(FAILED, 2, within()), Cell(7, 9)
    misprinted, copied = Cell(3, 8, within(), corrected=3), Cell(8, 8, within(), corrected=3)
    rows = [
        Row("a", {"x": right, "y": shown}),
        Row("b", {"x": right, "y": misprinted}),
        Row("c", {"x": wrong, "y": misprinted}),
        Row("d", {"y": copied}),
        Row("e", {"x": wrong, "y": right}, "n = 10"),
    ]
    assert _report.as_text(Table("t", "Title", "Notes.", []), rows).splitlines() == [
        "Title",
        "Notes.",
        "",
        "   x             y             verdict",
        "a  1 (1)         7 (9)         agrees",
        "b  1 (1)         3 (8 -> 3)    agrees with erratum",
        "c  failed (2) !  3 (8 -> 3)    differs",
        "d                8 (8 -> 3) !  differs",
        "e  failed (2)    1 (1)         not judged (scaled down: n = 10)",
        "",
        "5 rows; agrees: 1, agrees with erratum: 1, differs: 2, not judged: 1",
    ]
    assert _report.as_csv(rows[2:3]).splitlines()[1] == "c,x,failed,2,,differs,differs,"


def test_quick_leaves_out_no_row():
    for paper in PAPERS:
        quick, full = ([(t.name, len(t.jobs)) for t in paper.tables(q)] for q in (True, False))
        assert quick == full


@pytest.mark.parametrize(
    ("paper", "table", "row", "how"),
    [
        (dai_yuan, 3, -1, "1 problem"),
        (dai_yuan, 4, 6, "at most 1000 values of f"),
        (di_serafino, 0, 1, "1 problem"),
        (di_serafino, 2, 1, "1 problem"),
        (di_serafino, 3, -1, "n = 8000"),
    ],
)
def test_quick_does_not_judge_what_it_scales_down(paper, table, row, how):
    computed = paper.tables(True)[table].jobs[row]()
    assert (computed.scaled_down, computed.verdict) == (how, Verdict.NOT_JUDGED)


def test_sweeps_are_counted():
    cells = di_serafino.tables(True)[2].jobs[-2]().cells  # LMSD(3), whose sweeps are mostly full
    assert cells["steps"].ours / 3 <= cells["sweeps"].ours < cells["steps"].ours / 2


def test_tables_are_printed_and_saved(tmp_path, capsys):
    folder = tmp_path / "new" / "folder"
    assert main(["reproduce", "barzilai", "-o", str(folder)]) == 0
    out, err = capsys.readouterr()
    assert "21.04756518 (21.04755618 -> 21.04756518)" in out
    assert "27 rows; agrees: 24, agrees with erratum: 3\n" in out
    assert "differs" not in out
    assert err == ""

    document = json.loads((folder / "reproduction.json").read_text())
    assert (document["version"], document["quick"], len(document["tables"])) == (1, False, 3)
    assert len(list(folder.iterdir())) == 4
    for table in document["tables"]:
        lines = csv.DictReader((folder / f"{table['name']}.csv").read_text().splitlines())
        assert [float(line["ours"]) for line in lines] == [cell["ours"] for cell in table["cells"]]


def test_quick_labels_rows_with_the_size_that_ran():
    table = di_serafino.tables(True)[3]
    assert "n = 8000 (published: 1000000)" in table.jobs[-1]().label
    assert "scaled down" in table.title


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_a_second_paper_is_added_to_the_folder(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert main(["reproduce", "bb", "-o", str(tmp_path)]) == 0
    path = tmp_path / "reproduction.json"
    first = json.loads(path.read_text())
    # The first release recorded these two for the whole document only.
    released = [{k: t[k] for k in t if k not in ("quick", "stepsizes")} for t in first["tables"]]
    path.write_text(json.dumps(first | {"tables": released}))
    assert main(["reproduce", "farid", "--quick", "-o", str(tmp_path)]) == 0
    both = json.loads(path.read_text())
    assert (both["version"], both["quick"], both["tables"][:3]) == (1, True, first["tables"])
    assert [table["quick"] for table in both["tables"]] == [False] * 3 + [True] * 2
    assert main(["reproduce", "bb", "-o", str(tmp_path)]) == 0
    assert json.loads(path.read_text()) == both
    assert not list(tmp_path.glob("earlier-*"))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda text: text.replace('"agrees"', '"differs"', 1),
        lambda text: text.replace('"version": 1', '"version": 2'),
        lambda text: text[:99],
        lambda text: "[]",
    ],
    ids=["another result", "another version", "damaged", "not ours"],
)
def test_what_a_run_replaces_is_kept(tmp_path, capsys, spoil):
    command = ["reproduce", "bb", "-o", str(tmp_path)]
    assert main(command) == 0
    fresh = contents(tmp_path)
    table = min(name for name in fresh if name.endswith(".csv"))
    old = {"reproduction.json": spoil(fresh["reproduction.json"].decode()).encode(), table: b"old"}
    for earlier in ("earlier-1", "earlier-2"):
        for name, content in old.items():
            (tmp_path / name).write_bytes(content)
        assert main(command) == 0
        assert (contents(tmp_path), contents(tmp_path / earlier)) == (fresh, old)
        assert earlier in capsys.readouterr().out


def test_a_file_is_refused_as_the_folder_before_any_work(tmp_path, capsys):
    (tmp_path / "taken").write_text("mine")
    assert main(["reproduce", "-o", str(tmp_path / "taken")]) == 2
    out, err = capsys.readouterr()
    assert (out, (tmp_path / "taken").read_text()) == ("", "mine")
    assert "takes a folder" in err


def test_tables_need_no_matplotlib(tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert main(["reproduce", "farid", "--quick", "-o", str(tmp_path)]) == 0
    assert "stepsizes[plot]" in capsys.readouterr().err
    assert sorted(path.suffix for path in tmp_path.iterdir()) == [".csv", ".csv", ".json"]


def test_progress_shows_on_a_terminal(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    main(["reproduce", "bb"])
    assert "0/27" in capsys.readouterr().err


def test_figures_are_saved(tmp_path):
    pytest.importorskip("matplotlib")
    assert main(["reproduce", "farid", "--quick", "-o", str(tmp_path)]) == 0
    assert (tmp_path / "farid-figure-1.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("number", "subject", "panels"), [(3, "QP3", 5), (8, "NQP2", 4)])
def test_figures_of_di_serafino(number, subject, panels):
    pytest.importorskip("matplotlib")
    drawings = _figures.of_di_serafino(True)
    spectra, histories = (drawings[f"di-serafino-figure-{k:02}"]() for k in (number, number + 3))
    assert spectra.get_suptitle().startswith(subject)
    assert histories.get_suptitle().startswith(subject)
    assert len(spectra.axes) == len(histories.axes[0].lines) == panels


def test_figure_of_dai_yuan_shows_am_ending_nearer_the_minimum():
    pytest.importorskip("matplotlib")
    (draw,) = _figures.of_dai_yuan(True).values()
    ends = {line.get_label(): abs(complex(*line.get_xydata()[-1])) for line in draw().axes[0].lines}
    assert ends["AM"] < ends["SD"]
