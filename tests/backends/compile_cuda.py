"""Compile the CUDA kernels with NVRTC, as CuPy would. It needs neither a GPU nor a driver."""

import re
from itertools import product

from cupy.cuda import nvrtc

from stepsizes.operators._engines.cuda.launch import source

TYPES = "float32", "float64", "complex64", "complex128"
# CuPy 13's default standard and 14's, on an old GPU and a recent one.
TARGETS = ("c++11", "sm_75"), ("c++17", "sm_90")

for type_name, (standard, gpu) in product(TYPES, TARGETS):
    code = source(type_name)
    program = nvrtc.createProgram(code, "kernels.cu", [], [])
    try:
        nvrtc.compileProgram(program, [f"--std={standard}", f"-arch={gpu}", "-ftz=true"])
    finally:
        assert not (log := nvrtc.getProgramLog(program).strip()), log
    binary, names = nvrtc.getCUBIN(program), re.findall(r"__global__ void (\w+)", code)
    assert names
    assert all(name.encode() in binary for name in names)
    print(f"{type_name}, {standard}, {gpu}: {len(names)} kernels in {len(binary):,} bytes")
