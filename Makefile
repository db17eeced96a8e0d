# `make demo` and `make test` set up all they need. BUILD=real picks the real PETSc build.
BUILD ?= complex
FIND = $$(sh tools/find-python.sh $(BUILD) $(1))
RUN = python=$(call FIND,$(1)) && PATH="$$(dirname "$$python"):$$PATH" PYTHONPATH="$(CURDIR)"
MPIEXEC ?= mpiexec
# The install compiles no bytecode. Without a cache, each new process would compile SciPy again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all lint test-code test-install test-oldest test-debian bench docs

demo:
	$(call RUN,plot) "$$python" demos/square.py

test: lint
	$(call RUN,dev) "$$python" -m pytest -q -n 2 -m "not launches and not slow"
	$(call RUN,dev) "$$python" -m pytest -q -m "launches and not slow"

test-all: lint test-code

lint:
	$(call RUN,dev) "$$python" -m ruff check .
	$(call RUN,dev) "$$python" -m ruff format --check .
	$(call RUN,dev) "$$python" -m mypy
	$(call RUN,dev) lint-imports

test-code:
	$(call RUN,dev) "$$python" -m pytest -q -n 2 -m "not launches"
	$(call RUN,dev) "$$python" -m pytest -q -m launches
	$(call RUN,dev) timeout 1500 $(MPIEXEC) -n 2 "$$python" -m pytest -q -x -m parallel -p no:cacheprovider

test-install:
	sh tools/lint-deployment.sh
	sh tools/test-install.sh

test-oldest:
	sh tools/test-oldest.sh

test-debian:
	sh tools/test-debian.sh

bench:
	real=$$(sh tools/find-python.sh real bench) && complex=$$(sh tools/find-python.sh complex plot) && \
	"$$real" benchmarks/run.py --real "$$real" --complex "$$complex" $(SECTIONS)

docs:
	$(call RUN,plot) "$$python" tools/api_reference.py > docs/api.md
