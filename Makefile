# Each target sets up .venv as far as it needs. For an accelerator: make heatmap EXTRAS=cuda (or cuda13, tpu).
PYTHON ?= python3
VENV ?= .venv
EXTRAS ?=
BIN := $(VENV)/bin
USER_SETUP := $(VENV)/installed-$(or $(EXTRAS),cpu)
DEV_SETUP := $(VENV)/installed-dev
NEWEST := $(VENV)-newest
CUDA := $(VENV)-cuda
TRITON := $(VENV)-triton
TPU := $(VENV)-tpu
ARM := $(VENV)-arm
# The picture is so little work that it could stay on the CPU, so an accelerator is asked for by name.
# A TPU has no float64. The perturbation stands in for the rounding of the precision.
ON_TPU := $(findstring tpu,$(EXTRAS))
HEATMAP_DEVICE := $(if $(ON_TPU),--device tpu,$(if $(findstring cuda,$(EXTRAS)),--device gpu))
HEATMAP_PRECISION := $(if $(ON_TPU),--dtype float32 --perturbation 1e-7,--perturbation 1e-16)
PYTEST := pytest -n 2 --dist loadfile
# The tests that `make coverage` runs; by default all.
TESTS ?=
TEST_TOOLS := pytest-xdist pytest-timeout hypothesis
NEWEST_PYTHON = "$$($(PYTHON) scripts/ci/newest_python.py)"
# Each kind of kernel against the released values, stores, and all that leans on JAX's or XLA's insides.
CORE_TESTS := tests/releases tests/interface/test_kernel_cache.py \
	$(addprefix tests/execution/test_,backends.py hosts.py lapack.py in_your_program.py) \
	tests/execution/test_accelerators.py::test_the_pallas_kernels_give_the_cpu_values_in_the_interpreter \
	$(addprefix tests/results/test_,identity.py store.py writing.py)
# Native code and stores. Emulated, XLA compiles too slowly for the tests that are about XLA alone.
ARM_TESTS := tests/execution/test_processors.py tests/execution/test_backends.py tests/results/test_store.py \
	-k "not each_system and not xla_loses and not runs_under_xla"

.PHONY: heatmap explore docs check test coverage lint figures benchmark
.PHONY: newest test-newest test-gpu-compiler test-triton test-tpu-compiler test-arm

heatmap: $(USER_SETUP)
	mkdir -p out
	$(BIN)/manifold-dyn sweep gd specgd --d 300 --lam log:1:300:256 --eta log:1e-4:0.1:256 --steps 1000 \
		$(HEATMAP_PRECISION) $(HEATMAP_DEVICE) -o out/heatmap.zarr --overwrite
	$(BIN)/manifold-dyn plot out/heatmap.zarr --variable alignment,loss -o out/heatmap.png --overwrite

# The page opens in your browser. Further arguments go in ARGS, as in: make explore ARGS="muon --d 1e6 --no-browser"
explore: $(USER_SETUP) $(VENV)/installed-explore
	$(BIN)/manifold-dyn explore $(ARGS)

# Any warning, such as one about a broken link, fails the build. `mkdocs serve` shows the site, with its search.
docs: $(VENV)/installed-docs
	$(BIN)/mkdocs build --strict

# Compiled kernels are kept from one check to the next. `make test` compiles all of its own afresh.
check: lint
	JAX_COMPILATION_CACHE_DIR="$(abspath $(VENV))/jax-cache" $(BIN)/python -m $(PYTEST) -q @tests/quick.txt

test: $(DEV_SETUP)
	$(BIN)/python -m $(PYTEST)

coverage: $(DEV_SETUP)
	$(BIN)/python -m $(PYTEST) --cov --cov-report term --cov-report html $(TESTS)

# A second environment: the newest Python at hand, and the newest releases that it can install.
newest:
	$(NEWEST_PYTHON) -m venv $(NEWEST)
	$(NEWEST)/bin/pip install --quiet --no-compile --upgrade --upgrade-strategy eager --editable . $(TEST_TOOLS)

test-newest: newest
	$(NEWEST)/bin/python -m $(PYTEST) $(CORE_TESTS)

# JAX's CUDA plugin complains at every start where there is no GPU, so it is kept out of the other environments.
$(CUDA)/installed: pyproject.toml
	$(NEWEST_PYTHON) -m venv $(CUDA)
	$(CUDA)/bin/pip install --quiet --no-compile --editable ".[gpu-compiler]" $(TEST_TOOLS)
	touch $@

test-gpu-compiler: $(CUDA)/installed
	$(CUDA)/bin/python -m pytest -n 2 tests/gpu_compiler

$(TRITON)/installed: pyproject.toml
	$(PYTHON) -m venv $(TRITON)
	$(TRITON)/bin/pip install --quiet --no-compile --editable ".[gpu-compiler]" "jax<0.12" $(TEST_TOOLS)
	touch $@

test-triton: $(TRITON)/installed
	$(TRITON)/bin/python -m pytest tests/gpu_compiler/test_pallas_kernels.py

# Off a TPU host, libtpu asks a cloud's metadata address as it loads. Start this Python only through offline.py.
$(TPU)/installed: pyproject.toml
	$(NEWEST_PYTHON) -m venv $(TPU)
	$(TPU)/bin/pip install --quiet --no-compile --editable ".[tpu]" $(TEST_TOOLS)
	touch $@

test-tpu-compiler: $(TPU)/installed
	$(TPU)/bin/python scripts/compilation/offline.py -m pytest tests/tpu_compiler

# An aarch64 Python under qemu. One test compares its results with those of this machine's Python.
$(ARM)/installed: pyproject.toml scripts/ci/arm_python.py | $(BIN)/pip
	$(BIN)/python scripts/ci/arm_python.py $(ARM) $(TEST_TOOLS)
	touch $@

test-arm: $(ARM)/installed $(USER_SETUP)
	PYTHONPATH="$(CURDIR)/src" X86_PYTHON="$(abspath $(BIN))/python" $(ARM)/bin/python -m pytest --timeout 1800 $(ARM_TESTS)

lint: $(DEV_SETUP)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

figures: $(USER_SETUP) $(DEV_SETUP)
	$(BIN)/python scripts/figures/draw_all.py

benchmark: $(USER_SETUP)
	$(BIN)/python scripts/benchmarks/run.py

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed; name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".$(if $(filter cpu,$*),,[$*])"
	touch $@
