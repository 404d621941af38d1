# Each target sets up what it needs, in a virtual environment inside the checkout.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/python -m pytest -q -n 2
AS_USERS = tests/test_examples.py tests/api/test_deadlocks.py

.PHONY: demo test test-slow test-examples test-long test-plain test-newest test-kills test-install test-colab lint docs benchmarks speed paper

demo: $(VENV)/installed
	$(BIN)/pisaa fold 21 --dim 2 --max-time 30 --plot fold.png --output fold.xyz

test: $(VENV)/installed-test
	$(PYTEST) -m "not slow and not long" --unoptimised --dist loadfile --no-loadscope-reorder

test-slow: $(VENV)/installed-test
	$(PYTEST) -m "slow and not long" --unoptimised --dist worksteal $(addprefix --ignore ,$(AS_USERS))

# With the compiler options that users get.
test-examples: $(VENV)/installed-test
	$(PYTEST) -m "not long" --dist worksteal $(AS_USERS)

test-long: $(VENV)/installed-test
	$(PYTEST) -m long

# With plain jit and vmap, which is what a JAX newer than any tested gets.
test-plain: $(VENV)/installed-test
	$(PYTEST) -m "not long" --plain-xla --dist worksteal

# Python 3.13 with the newest JAX, which is what a new user gets.
PYTHON_NEWEST ?= python3.13
test-newest:
	rm -rf .venv-newest
	$(MAKE) test PYTHON=$(PYTHON_NEWEST) VENV=.venv-newest

test-kills: $(VENV)/installed-test
	PISAA_TEST_KILLS=20 $(PYTEST) tests/runtime/test_checkpoint.py -k killed

test-install:
	PYTHON=$(PYTHON) bash .ci/check-install

# Needs python3.12 and python3.13.
NOTEBOOKS ?= notebooks/2-sample.ipynb
test-colab:
	bash .ci/check-colab $(NOTEBOOKS)

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/installed-docs
	$(BIN)/mkdocs build --strict

speed: $(VENV)/installed
	$(BIN)/python -m benchmarks.throughput

SCALE ?= default
paper: $(VENV)/installed
	$(BIN)/python -m benchmarks.paper --scale $(SCALE)

benchmarks: $(VENV)/installed-benchmarks
	for name in scripts latency speed workarounds phases cluster scaling targets peers ablations bbob trajectories traps verdicts \
		batch discrete "regressions bounds" "regressions start" "regressions points" first_sample \
		"planets python" "planets compiled" "planets rivals" "fitting constraints --names all" "trust hard" "trust posteriors" "trust mixtures" \
		samplers "evidence truth" "evidence rivals" "volumes exact" "volumes sharing" \
		"expensive --awkward" intervals boehm survey "planets batch" barriers device \
		"spins energies" "spins record" "spins flips" "spins assignments" "spins ferromagnet"; do \
		$(BIN)/python -m benchmarks.$$name || exit 1; \
	done

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/installed-%: $(VENV)/installed
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
