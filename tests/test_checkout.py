"""The repository on a machine unlike the usual one: with Windows' habits, or without PyTorch."""

import shutil

import pytest

from tests.support import ROOT, run, run_python


@pytest.mark.skipif(
    not (shutil.which("git") and (ROOT / ".git").exists()), reason="no Git checkout"
)
def test_git_for_windows_changes_no_script_and_no_stored_file(tmp_path):
    names = [".ci/run", "Makefile", *run("git", "ls-files", "tests/released/*/*").split()]
    run("git", "-c", "core.autocrlf=true", "checkout-index", f"--prefix={tmp_path}/", *names)
    for name in names:
        written = run("git", "hash-object", "--no-filters", tmp_path / name)
        assert written == run("git", "rev-parse", f":{name}"), name


@pytest.mark.skipif(not shutil.which("make"), reason="no make")
def test_no_target_looks_in_bin_on_windows():
    targets = [
        "demo",
        "test",
        "test-core",
        "release-check",
        "lint",
        "docs",
        "cuda-check",
        "test-gpu",
        "bench",
        "asv-check",
        "asv-history",
    ]
    # A dry run would still carry out the lines that name $(MAKE).
    commands = run("make", "-nB", "OS=Windows_NT", "MAKE=echo", *targets)
    assert "/Scripts/" in commands
    assert "/bin/" not in commands


def test_without_torch_only_its_own_failures_become_skips(tmp_path):
    missing = """raise ModuleNotFoundError("No module named " + repr("torch"))"""
    (tmp_path / "test_module.py").write_text(missing)
    (tmp_path / "test_functions.py").write_text(
        f"def test_torch(): {missing}\ndef test_other(): raise ValueError\n"
    )
    printed = run_python(f"""
        import pytest
        from tests import without_torch
        without_torch.IS_MISSING = True
        pytest.main(["-q", {str(tmp_path)!r}], plugins=[without_torch])
    """)
    assert "1 failed, 2 skipped" in printed
