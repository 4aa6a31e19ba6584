# Every target makes the virtual environment that it needs.
NEWEST_PYTHON ?= python3.12
PYTHON ?= $(if $(filter Windows_NT,$(OS)),python,python3)
TORCH ?= torch==2.13.0
TORCH_INDEX ?= https://download.pytorch.org/whl/cpu
# The newest that the driver supports.
CUDA ?= $(if $(shell nvidia-smi 2>/dev/null | grep 'CUDA Version: 13'),cuda13,cuda12)
COMMITS ?= -5 HEAD
OLD ?= HEAD~1
NEW ?= HEAD
REMOTE ?= origin
MACHINE ?= $(shell hostname)
BIN = $(if $(filter Windows_NT,$(OS)),Scripts,bin)

# Real matrices are not ours to distribute; the tests use them where they lie beside the checkout.
export STEPSIZES_MATRICES ?= $(realpath ../shared/matrices)
export STEPSIZES_MATRIX_FORMS ?= $(realpath ../shared/matrix-market-forms)
export STEPSIZES_OTHER_FORMATS ?= $(realpath ../shared/other-formats)

ifdef OWN
export STEPSIZES_OWN = $(abspath $(OWN))
endif

# Without bytecode, each of the tests' and benchmarks' many processes would compile the source again.
unexport PYTHONDONTWRITEBYTECODE

# These would hold the peers' BLAS below its full speed.
UNTHROTTLED = env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE
PYTEST = -m pytest -q -rs -n auto --dist worksteal -p tests.without_torch
INSTALL = $(@D)/$(BIN)/python -m pip install --quiet --disable-pip-version-check
ASV = .venv-bench/$(BIN)/asv

packages_demo = -e .
packages_test = -e ".[plot,jax,dask,mpi,test,lint,docs]"
packages_core = -e ".[plot,test]"
packages_oldest = "numpy==2.0.0" "scipy==1.13.0" "numba==0.61.0" "array-api-compat==1.12.0" \
	$(packages_core)
packages_newest = --upgrade -e ".[plot,jax,dask,mpi,test]"
packages_bench = -e ".[bench,jax,mpi]"
packages_nvrtc = nvidia-cuda-nvrtc-cu12 -e ".[cuda12]"
# With ctk, CuPy brings CUDA's libraries and needs only the driver.
packages_gpu-$(CUDA) = "cupy-$(CUDA)x[ctk]>=14" -e ".[test]"

# PyPI's PyTorch for Linux is a CUDA build of 5 GB, so ask for the CPU build: first from pip's own
# sources, then from PyTorch's.
install_torch = $(INSTALL) "$(TORCH)+cpu" 2>/dev/null \
	|| $(INSTALL) --index-url $(TORCH_INDEX) "$(TORCH)" \
	|| echo "No CPU build of $(TORCH) could be installed, so what needs PyTorch will be skipped."

.PHONY: demo test test-core test-oldest test-newest test-gpu cuda-check lint docs release-check
.PHONY: bench bench-gpu asv-check asv-history asv-compare
.PRECIOUS: .venv-%/ready

.venv-%/ready: pyproject.toml
	$(if $(filter newest,$*),$(NEWEST_PYTHON),$(PYTHON)) -m venv .venv-$*
	$(INSTALL) $(packages_$*)
	$(if $(filter test bench newest,$*),$(install_torch))
	touch $@

demo: .venv-demo/ready
	.venv-demo/$(BIN)/python examples/porous_flow.py

test: .venv-test/ready
	.venv-test/$(BIN)/python -m tests.compile_kernels
	OMP_NUM_THREADS=1 .venv-test/$(BIN)/python $(PYTEST) -m "not release" $(ARGS)

# What is too slow for every commit.
release-check: .venv-test/ready
	OMP_NUM_THREADS=1 .venv-test/$(BIN)/python $(PYTEST) -m release
	$(MAKE) demo cuda-check test-oldest test-newest asv-check

test-core test-oldest: test-%: .venv-%/ready
	OMP_NUM_THREADS=1 .venv-$*/$(BIN)/python $(PYTEST) --ignore tests/backends \
		--ignore tests/problems/test_backends.py --ignore tests/test_docstrings.py \
		--ignore tests/test_installation.py --ignore tests/test_manual.py $(ARGS)

# The newest JAX and SciPy need a newer Python than we do.
test-newest: .venv-newest/ready
	OMP_NUM_THREADS=1 .venv-newest/$(BIN)/python $(PYTEST) -m "not release" $(ARGS)

lint: .venv-test/ready
	.venv-test/$(BIN)/ruff check .
	.venv-test/$(BIN)/ruff format --check .
	.venv-test/$(BIN)/mypy
	.venv-test/$(BIN)/lint-imports --no-logo

docs: .venv-test/ready
	.venv-test/$(BIN)/mkdocs build --strict

cuda-check: .venv-nvrtc/ready
	.venv-nvrtc/$(BIN)/python -P tests/backends/compile_cuda.py

# Looking first spares a machine without a GPU the download of CuPy.
test-gpu bench-gpu:
	@nvidia-smi -L 2>/dev/null | grep GPU || { echo "No GPU: nvidia-smi lists none."; exit 1; }
	$(MAKE) .venv-gpu-$(CUDA)/ready
	.venv-gpu-$(CUDA)/$(BIN)/python -m asv_benchmarks.gpu_check --steps \
		$(if $(filter test-gpu,$@),answers suite,times costs) $(ARGS)

bench: .venv-bench/ready
	$(UNTHROTTLED) .venv-bench/$(BIN)/python -m asv_benchmarks.peers $(ARGS)

# Each workload runs once: `track_ratio` covers `time_ours`, `time_` covers `peakmem_`, and the gate
# covers the methods and the suites that have counts.
asv-check: .venv-bench/ready
	$(ASV) machine --yes > /dev/null
	STEPSIZES_ROUNDS=1 $(ASV) run --python=same --quick --dry-run --show-stderr \
		--bench '(?<!methods)\.time_run|track_(ratio|seconds)'
	.venv-bench/$(BIN)/python -m asv_benchmarks.gate $(ARGS)

asv-history: .venv-bench/ready
	.venv-bench/$(BIN)/python -m asv_benchmarks.history --commits="$(COMMITS)" --machine "$(MACHINE)" \
		--remote $(REMOTE) $(if $(PUSH),--push) $(ARGS)
	@echo "To see the graphs: $(ASV) preview"

asv-compare: .venv-bench/ready
	$(ASV) machine --yes > /dev/null
	$(ASV) continuous --factor 1.3 --split $(ARGS) $(OLD) $(NEW)
