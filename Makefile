PYTHON ?= python3
BIN = .venv/bin
LOWEST ?= .venv-lowest
NEWEST ?= .venv-newest
NEWEST_PYTHON ?= $(shell $(PYTHON) tools/newest_python.py)
GPU_COMPILER ?= .gpu/compiler

.PHONY: demo docs notebooks picture test test-slow test-all test-lowest test-newest lint setup setup-lowest setup-newest \
	validation benchmarks calibration gpu-check

demo: setup
	$(BIN)/jaxpmm demo

# Most of the tests' time is compilation, so the quick run asks XLA to optimise less.
# XLA aborts on a flag that it does not know, so each is tried first.
QUICK = --xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1
KNOWN = $(shell for flag in $(QUICK); do \
	XLA_FLAGS=$$flag $(BIN)/python -c "import jax; jax.devices()" 2>/dev/null && echo $$flag; done)
PYTEST = OPENBLAS_NUM_THREADS=1 XLA_FLAGS="$(KNOWN)" $(BIN)/pytest -n 2 --dist worksteal
QUICK_TESTS = $(PYTEST) -m "not slow"

test: setup
	$(QUICK_TESTS)

# All that `test` leaves out, except the long simulation studies.
test-slow: setup
	$(PYTEST) -m "slow and not study"

test-newest: BIN = $(NEWEST)/bin
test-newest: setup-newest
	$(QUICK_TESTS)

test-lowest: BIN = $(LOWEST)/bin
test-lowest: setup-lowest
	$(QUICK_TESTS)

test-all: setup
	$(BIN)/pytest -n 2 --dist worksteal

# kernels/ installs as jaxpmm.kernels, so import-linter and mypy read the installed tree.
lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	tree=$$(mktemp -d) && trap 'rm -rf "$$tree" build' EXIT && rm -rf build && \
	$(BIN)/pip install --quiet --no-deps --target "$$tree" . && cd "$$tree" && \
	"$(CURDIR)/$(BIN)/lint-imports" --config "$(CURDIR)/pyproject.toml" --no-cache && \
	"$(CURDIR)/$(BIN)/mypy" --config-file "$(CURDIR)/pyproject.toml" --cache-dir "$(CURDIR)/.mypy_cache" jaxpmm

# The manual as a site, in site/. A broken link or a faulty docstring fails the build.
docs: setup
	$(BIN)/mkdocs build

notebooks: setup
	$(BIN)/python tools/notebooks.py

picture: setup
	$(BIN)/python tools/make_picture.py

validation: setup
	$(BIN)/python -m tests.validation

benchmarks: setup
	$(BIN)/python -m benchmarks.speed --write

calibration: setup
	$(BIN)/python -m benchmarks.calibration
	$(BIN)/python -m benchmarks.designs

# XLA's GPU compiler (600 MB, Linux only) needs no GPU. GPU_CHECK=--main checks the main job alone and writes nothing.
# Nothing is run on a GPU, so the assembler need not optimise.
JAXLIB = $$($(BIN)/python -c "import jaxlib.version as v; print(v.__version__)")
GPU_FLAGS = --xla_gpu_cuda_data_dir=$(GPU_COMPILER)/nvidia/cuda_nvcc --xla_gpu_autotune_level=0 \
	--xla_gpu_disable_gpuasm_optimizations=true

gpu-check: setup
	test -d "$(GPU_COMPILER)/jax_cuda12_pjrt-$(JAXLIB).dist-info" || \
	$(BIN)/pip install --quiet --no-deps --upgrade --target "$(GPU_COMPILER)" \
		jax-cuda12-plugin==$(JAXLIB) jax-cuda12-pjrt==$(JAXLIB) nvidia-cuda-nvcc-cu12
	JAX_PLATFORMS=cpu JAXPMM_CACHE=off PYTHONPATH="$(GPU_COMPILER)" XLA_FLAGS="$(KNOWN) $(GPU_FLAGS)" \
		$(BIN)/python -m benchmarks.gpu $(GPU_CHECK)

setup: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --editable ".[dev]"
	touch $@

# A second environment, with each requirement at the lowest version that pyproject.toml allows.
setup-lowest:
	$(PYTHON) -m venv "$(LOWEST)"
	$(PYTHON) tools/lowest_versions.py > "$(LOWEST)/pins.txt"
	"$(LOWEST)/bin/pip" install --quiet --requirement "$(LOWEST)/pins.txt" --editable .

# Another, with the newest Python on this machine and the newest requirements that it can install.
setup-newest:
	$(NEWEST_PYTHON) -m venv "$(NEWEST)"
	"$(NEWEST)/bin/pip" install --quiet --upgrade --upgrade-strategy eager --editable ".[test]"
