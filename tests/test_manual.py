"""Every sample in the README, the manual and the examples runs as a reader would run it."""

import re
import shlex
import sys

import pytest

import stepsizes as ss
from tests.support import ROOT, run, run_mpi, slow

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
STRICT = sys.executable, "-W", "error"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```$", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [slow(p) if "torch" in p.read_text() else p for p in PAGES if blocks(p, "python")],
    ids=lambda p: p.name,
)
def test_python_samples(page, tmp_path):
    script = tmp_path / "samples.py"
    script.write_text("\n".join(blocks(page, "python")))
    if page.name == "ranks.md":
        run_mpi(2, script)
    else:
        run(*STRICT, script, cwd=tmp_path)


def commands(page):
    lines = "".join(blocks(page, "sh")).splitlines()
    return [shlex.split(line, comments=True) for line in lines if line.startswith("stepsizes ")]


@pytest.mark.parametrize("page", list(filter(commands, PAGES)), ids=lambda page: page.name)
@pytest.mark.release
def test_command_samples(page, tmp_path):
    ss.problems.write_vector(tmp_path / "A.mtx", [[2.0, -1.0], [-1.0, 2.0]])
    (tmp_path / "b.csv").write_text("load\n1.0\n2.0\n")
    for command in commands(page):
        assert run(sys.executable, "-m", *command, cwd=tmp_path)


@pytest.mark.release
@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_examples(example, tmp_path):
    assert example.name in (ROOT / "docs/index.md").read_text()
    is_parallel = example.name.startswith("mpi")
    assert run_mpi(2, example) if is_parallel else run(sys.executable, example, cwd=tmp_path)


def test_the_table_of_rules_has_every_method():
    table = (ROOT / "docs/rules.md").read_text()
    assert [name for name in ss.methods() if f"| `{name}` |" not in table] == []
