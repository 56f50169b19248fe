# Each target first sets up what it needs: see docs/installing.md.
.PHONY: demo test search lint docs bench bench-quick check-install
# Two targets must not set up the same environment at once.
.NOTPARALLEL:

demo:
	@scripts/python plot demos/demo_hot_spot.py

test:
	@scripts/test

search:
	@DDGOAL_LONG=1 scripts/python gmsh,dev -m pytest -q -s tests/bounds/test_mixed_search.py \
		tests/mesh/test_cad_search.py -k long

lint:
	scripts/python dev -m ruff check .
	scripts/python dev -m ruff format --check .
	scripts/python plot,dev -m mypy

docs:
	@scripts/python plot,docs -m sphinx --quiet --fail-on-warning --fresh-env --conf-dir docs . build/docs
	@echo "Open build/docs/index.html"

bench:
	@scripts/python plot,gmsh benchmarks/run.py

bench-quick:
	@scripts/python plot,gmsh benchmarks/run.py --quick

check-install:
	@scripts/check-install
