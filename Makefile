# `make demo` and `make test` set up all they need. BUILD=real picks the real PETSc build.
BUILD ?= complex
FIND = $$(sh tools/find-python.sh $(BUILD) $(1))
RUN = python=$(call FIND,$(1)) && PATH="$$(dirname "$$python"):$$PATH" PYTHONPATH="$(CURDIR)"
MPIEXEC ?= mpiexec
OLDEST ?= not launches and not slow
# The install compiles no bytecode. Without a cache, each new process would compile SciPy again.
unexport PYTHONDONTWRITEBYTECODE

PYTEST = $(call RUN,dev) "$$python" -m pytest -q
ON_TWO_RANKS = $(call RUN,dev) timeout 2400 $(MPIEXEC) -n 2 "$$python" -m pytest -q -x -p no:cacheprovider

.PHONY: demo test lint test-slow test-all test-code test-builds test-install test-oldest test-conda
.PHONY: test-debian test-matrix bench docs

demo:
	$(call RUN,plot) "$$python" demos/square.py

test: lint
	$(PYTEST) -n 2 -m "not launches and not slow"
	$(PYTEST) -m "launches and not slow"

lint:
	$(call RUN,dev) "$$python" -m ruff check .
	$(call RUN,dev) "$$python" -m ruff format --check .
	$(call RUN,dev) "$$python" -m mypy
	$(call RUN,dev) lint-imports

test-slow:
	$(PYTEST) -n 2 -m "slow and not launches"
	$(PYTEST) -m "slow and launches"

test-all: lint test-code

test-code:
	$(PYTEST) -n 2 -m "not launches"
	$(PYTEST) -m launches
	$(ON_TWO_RANKS) -m parallel

# What `test` and `test-slow` leave open: two ranks, and the real build.
test-builds: test-real-ranks test-real test-complex-ranks
.PHONY: test-real-ranks test-real test-complex-ranks
test-real-ranks test-real: BUILD = real
test-real-ranks:
	$(ON_TWO_RANKS) -m parallel
test-real:
	$(PYTEST) -n 2 -m "by_build and not launches"
test-complex-ranks:
	$(ON_TWO_RANKS) -m "parallel and by_build and not slow"

test-install:
	sh tools/lint-deployment.sh
	sh tools/test-install.sh

test-oldest:
	sh tools/test-oldest.sh "$(OLDEST)"

test-conda:
	sh tools/test-conda.sh $(STACK)

test-debian:
	sh tools/test-debian.sh

test-matrix:
	$(MAKE) test-all
	$(MAKE) test-code BUILD=real
	$(MAKE) test-install
	$(MAKE) test-oldest OLDEST="not launches"
	$(MAKE) test-conda
	$(MAKE) test-conda STACK="0.10 complex"
	$(MAKE) test-conda STACK="0.9 real"
	$(MAKE) test-debian

bench:
	real=$$(sh tools/find-python.sh real bench) && complex=$$(sh tools/find-python.sh complex plot) && \
	"$$real" benchmarks/run.py --real "$$real" --complex "$$complex" $(SECTIONS)

docs:
	$(call RUN,plot) "$$python" tools/api_reference.py > docs/api.md
