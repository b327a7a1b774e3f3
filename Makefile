PYTHON ?= python3
BIN := .venv/bin
# Packages are installed without bytecode, and are slow to import until Python may cache it.
unexport PYTHONDONTWRITEBYTECODE
WORKERS := -n auto --maxprocesses 4 --dist worksteal
PYTEST := $(BIN)/pytest $(WORKERS)
PARITY := tests/kernels/test_parity.py tests/projection
QUICK := tests/io tests/offline/test_hindsight.py tests/relaxations/test_non_adaptive.py tests/report/test_plan.py
OLD_TRITON := tests/kernels/test_lanes.py tests/kernels/test_choice.py -k "groups_agree and 6 or one_kernel_compiles"
RUNNER := pytest pytest-xdist hypothesis pot pandas openpyxl
DEVICE ?= cuda

.PHONY: run test slow lowest floor architectures lint docs outputs bench figures gpu

run: .venv/installed
	$(BIN)/torchpandora run --example

test: .venv/installed-test
	$(PYTEST)

# The slow tests. Those of parity run with the warps in the other order, and a few in Triton's interpreter too.
slow: .venv/installed-test
	$(PYTEST) -q -m slow $(addprefix --ignore=,$(PARITY))
	$(PYTEST) -q -m "slow or triton" $(PARITY) --sm 80 --backwards
	$(PYTEST) -q -m triton tests/kernels/test_parity.py -k "the_default_policy and 19" --interpreter

# A quick set of tests, some of them Triton's, with the lowest version that pyproject.toml allows of all that the library needs but torch.
lowest: .venv/lowest/installed
	.venv/lowest/bin/pytest -q $(WORKERS) -m "not slow and not triton" $(QUICK)
	.venv/lowest/bin/pytest -q $(WORKERS) -m triton $(OLD_TRITON)

# The tests without Triton, on the oldest torch that pyproject.toml allows. It downloads gigabytes, so CI leaves it out.
floor: .venv/floor/installed
	.venv/floor/bin/pytest -q $(WORKERS) -m "not slow and not triton"
	.venv/floor/bin/pytest -q -m "slow and not triton" tests/test_layers.py

# Every Triton test, as compiled for other GPUs. It is too long for CI: run it after changing a kernel.
architectures: .venv/installed-test
	$(PYTEST) -q -m triton --sm 75 --assemble
	$(PYTEST) -q -m triton --sm 86 --assemble --backwards
	$(PYTEST) -q -m triton --sm 90 --assemble
	$(BIN)/pytest -q -m slow tests/kernels/test_choice.py -k every_kernel_compiles --ahead-of-time sm_80,sm_90,sm_100

# On a real GPU: the parity tests, then a table of timings and counts.
gpu: .venv/installed-test
	@$(BIN)/python -c "import sys, torch; sys.exit(0 if '$(DEVICE)' == 'cpu' or torch.cuda.is_available() else \
		'make gpu needs a GPU and a CUDA build of torch; this is torch ' + torch.__version__)"
	$(PYTEST) -q -m triton
	$(BIN)/pytest -q bench/test_device.py --benchmark-disable --device $(DEVICE) $(ARGS)

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual, as a site that opens from site/index.html. Any warning fails it.
docs: .venv/installed-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# Run the manual's examples, and write what they print and draw into its pages.
outputs: .venv/installed-test
	$(BIN)/python docs/make_picture.py
	$(BIN)/python tests/manual.py

# make bench ARGS="--data DIR --record"
bench: .venv/installed-bench
	$(BIN)/pytest bench $(ARGS)

# Write the manual's tables from the results that the benchmarks recorded.
figures: .venv/installed
	$(BIN)/python bench/figures.py

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install -q --no-compile -c constraints.txt -e .
	touch $@

.venv/installed-%: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install -q --no-compile -c constraints.txt -e ".[$*]"
	touch $@ .venv/installed

.venv/lowest/installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(PYTHON) -m venv .venv/lowest
	{ grep ^torch= constraints.txt; sed -n '/^dependencies/,/^]/{/"torch>/d;s/ *"\(.*\)>=\(.*\)",/\1==\2/p}' pyproject.toml; \
		sed -n 's/ *"triton>=\(.*\);.*/triton==\1/p' pyproject.toml; } > .venv/lowest/pins.txt
	.venv/lowest/bin/pip install -q --no-compile -c .venv/lowest/pins.txt -e . $(RUNNER) triton
	touch $@

.venv/floor/installed: pyproject.toml | $(BIN)/pip
	$(PYTHON) -m venv .venv/floor
	.venv/floor/bin/pip install -q --no-compile "torch==$$(sed -n 's/ *"torch>=\(.*\)",/\1/p' pyproject.toml)" -e . $(RUNNER)
	touch $@
