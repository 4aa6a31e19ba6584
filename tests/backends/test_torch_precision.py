"""A solve turns TF32 off for its own work, and leaves PyTorch's settings as it found them."""

import pytest
import torch

import stepsizes as ss
from stepsizes.operators._arrays import TORCH

backends = torch.backends
pytestmark = pytest.mark.skipif(
    not hasattr(backends, "fp32_precision"), reason="PyTorch is older than 2.9"
)
NODES = backends, backends.cudnn, backends.cuda.matmul, getattr(backends.mkldnn, "matmul", None)


def reset():
    torch.set_float32_matmul_precision("highest")
    for node in NODES:
        node.fp32_precision = "none"


@pytest.fixture(autouse=True)
def _default_settings():
    reset()
    yield
    reset()


def settings():
    seen = [node.fp32_precision for node in NODES]
    for read in (lambda: backends.cuda.matmul.allow_tf32, torch.get_float32_matmul_precision):
        try:
            seen.append(read())
        except RuntimeError:  # PyTorch's answer to a mixture of its two interfaces
            seen.append("mixed")
    return seen


def now_and_after_changes_to_the_parents():
    seen = [settings()]
    for parent in NODES[:2]:
        for value in ("ieee", "tf32", "none"):
            parent.fp32_precision = value
            seen.append(settings())
    return seen


def set_tf32(*nodes):
    for node in nodes:
        node.fp32_precision = "tf32"


WAYS = {
    "globally": lambda: set_tf32(backends),
    "for CUDA": lambda: set_tf32(backends.cudnn),
    "for matmul": lambda: set_tf32(backends.cuda.matmul),
    "twice": lambda: set_tf32(backends, backends.cuda.matmul),
    "allow_tf32": lambda: setattr(backends.cuda.matmul, "allow_tf32", True),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
}


@pytest.mark.parametrize("turn_on", WAYS.values(), ids=WAYS)
def test_the_settings_are_left_exactly_as_they_were(turn_on):
    turn_on()
    expected = now_and_after_changes_to_the_parents()
    reset()
    turn_on()
    in_function, in_callback = [], []
    ss.solve(
        lambda v: in_function.append(settings()) or 2 * v,
        torch.ones(3),
        callback=lambda _: in_callback.append(settings()),
    )
    assert in_function[-1] == expected[0]
    assert in_callback[0] == expected[0] or "mixed" not in in_callback[0]
    assert now_and_after_changes_to_the_parents() == expected


@pytest.mark.parametrize("turn_on", WAYS.values(), ids=WAYS)
def test_our_own_work_has_full_precision(turn_on):
    turn_on()
    with TORCH.selecting(torch.device("cpu")):
        assert settings()[2:] == ["ieee", "ieee", False, "highest"]
