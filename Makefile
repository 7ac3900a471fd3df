PYTHON ?= python3
BIN := .venv/bin
NATIVE := $(shell find torch_mgda/csrc -type f)
CXX_FILES := $(NATIVE) $(wildcard tests/kernels/cuda_on_host/*.cpp tests/kernels/cuda_on_host/*.h)
# Built against the environment's torch, which saves pip from fetching a second one.
INSTALL := $(BIN)/python -m pip install --quiet --no-build-isolation

.PHONY: demo test test-slow test-fast lint docs format benchmarks oldest packaging gpu

demo: .venv/extra-demo .venv/built
	$(BIN)/python examples/physics_informed.py

# Tests that start processes, compile, or train for long. CI runs them after the rest.
SLOW := $(addprefix tests/,distributed/ examples/ test_harm.py kernels/test_cuda_on_host.py \
	kernels/test_operations.py::test_more_than_2_to_the_31_elements \
	lightning/test_callbacks.py::test_ddp transformers/test_trainer.py::test_two_ranks \
	test_docs.py::test_the_examples_for_several_ranks training/test_long_runs.py::TestLongRun \
	rules/test_goals.py::test_a_limit_ends_at_the_constrained_optimum \
	rules/test_eventful_runs.py rules/test_goals_in_eventful_runs.py)

test: .venv/extra-dev .venv/built
	$(BIN)/python -m pytest -n 2 --dist loadfile $(addprefix --deselect=,$(SLOW))

test-slow: .venv/extra-dev .venv/built
	$(BIN)/python -m pytest -n 2 --dist loadfile $(SLOW)

# The core, without the other libraries, the ranks, the kernels, the manual and the slower rules.
test-fast: .venv/extra-dev .venv/built
	$(BIN)/python -m pytest -n 2 $(addprefix tests/,rules reporting graph test_optimizer.py) \
		$(addprefix tests/training/test_,accumulate.py held.py modes.py) \
		tests/passes/test_combined_loss.py tests/storage/test_checkpoints.py \
		$(addprefix --ignore=tests/rules/test_,auto.py in_trainers.py physics_informed.py)

lint: .venv/extra-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/clang-format --dry-run --Werror $(CXX_FILES)

docs: .venv/extra-dev
	$(BIN)/mkdocs build --strict

format: .venv/extra-dev
	$(BIN)/ruff check --fix-only
	$(BIN)/ruff format
	$(BIN)/clang-format -i $(CXX_FILES)

benchmarks: .venv/extra-benchmarks .venv/built
	$(BIN)/python -m benchmarks.speed

# With the first of these Pythons that has torch, and no network. DEVICE=cpu rehearses it.
DEVICE ?= cuda
gpu:
	@for python in $(PYTHON) $(BIN)/python; do \
		$$python -c "import torch" 2>/dev/null && exec $$python -m benchmarks.gpu --device $(DEVICE); \
	done; echo "$(PYTHON) has no torch. Pass PYTHON= one that has." >&2; exit 1

# The oldest torch and Lightning that pyproject.toml declares, in an environment of their own.
oldest: .venv/built
	$(PYTHON) -m venv .venv/oldest
	.venv/oldest/bin/python -m pip install --quiet "torch==2.10.0" "lightning==2.4.0" \
		"pytorch-lightning==2.4.0" accelerate hypothesis matplotlib pytest pytest-xdist scipy tensorboard \
		"torchjd[cagrad,quadprog-projector]==0.18.*" tqdm
	.venv/oldest/bin/python -m pytest -n 2 --dist loadfile tests/test_optimizer.py \
		$(addprefix tests/,graph passes distributed training rules measure support) \
		$(addprefix tests/lightning/test_,callbacks.py stages.py signal.py) \
		--ignore=tests/rules/test_in_trainers.py

packaging: .venv/extra-dev
	bash .ci/packaging

.venv/ready:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --upgrade pip "setuptools>=77"
	$(BIN)/python -m pip install --quiet "torch>=2.10" numpy
	touch $@

.venv/extra-%: pyproject.toml .venv/ready
	$(INSTALL) --editable ".[$*]"
	touch $@ .venv/built

.venv/built: setup.py $(NATIVE) | .venv/ready
	$(INSTALL) --no-deps --editable .
	touch $@
