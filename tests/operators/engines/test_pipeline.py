"""Kernels as our own pipeline compiles them."""

import gc
import re

import numba
import numpy as np
import pytest

from stepsizes.operators._engines.cpu.jit import subroutine
from stepsizes.operators._engines.cpu.pipeline import KernelCompiler

compiled = numba.njit(pipeline_class=KernelCompiler)


@subroutine
def square(x):
    return x * x


def test_a_subroutine_is_merged_into_each_kernel_that_calls_it():
    x = np.array([3.0, 4.0])
    for function in (lambda x: square(x[0]), lambda x: square(x[0]) + square(x[1])):
        kernel = compiled(function)
        assert kernel(x) == function(x)
        (module,) = kernel.inspect_llvm().values()
        assert not re.search(r"(call|define) .*square", module)


@pytest.mark.parametrize("switch", [gc.enable, gc.disable])
def test_the_garbage_collector_is_left_as_it_was_even_after_an_error(switch, request):
    request.addfinalizer(gc.enable)
    switch()
    assert compiled(lambda x: square(x))(3) == 9
    with pytest.raises(numba.TypingError):
        compiled(lambda x: x.absent)(3)
    assert gc.isenabled() == (switch is gc.enable)
