import json
import sys

import numpy as np
import pytest

from stepsizes.cli import main
from tests.support import run


@pytest.mark.parametrize("backend", ["torch", "jax", "dask"])
def test_solve_and_minimize(tmp_path, backend):
    def command(line):
        words = f"-m stepsizes {line} --backend {backend} --device cpu".split()
        return run(sys.executable, *words, cwd=tmp_path)

    (tmp_path / "A.mtx").write_text(
        "%%MatrixMarket matrix coordinate real symmetric\n3 3 4\n1 1 2\n2 1 -1\n2 2 3\n3 3 5\n"
    )
    command("solve A.mtx -o x.npy")
    np.testing.assert_allclose(np.load(tmp_path / "x.npy"), 1)
    assert json.loads(command("minimize raydan2 --json"))["fun"] == pytest.approx(100)


def test_an_unknown_device_is_bad_input(capsys):
    assert main(["minimize", "nqp3", "--backend", "torch", "--device", "nonsense"]) == 2
    assert "nonsense" in capsys.readouterr().err
