BIN := .venv/bin
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: setup run test test-slow lint reproduce bench gallery

setup:
	@bash scripts/setup.sh

run: setup
	$(BIN)/mpirun -n 2 $(BIN)/python -m gpe_dolfinx cases/mott.py --elements tensor --degree 8 \
		--cells 128 --scheme es2 --steps 2000 --end-time 0.73 --output results/mott-small --overwrite

test: setup
	$(BIN)/python -m pytest -n 2 --dist worksteal

test-slow: setup
	$(BIN)/python -m pytest -n 2 --dist worksteal -m slow

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/shellcheck .ci/run scripts/*.sh docker/*.sh docker/*.slurm
	$(BIN)/hadolint docker/Dockerfile

reproduce: setup
	$(BIN)/python -m benchmarks.reproduce $(EXPERIMENT)

bench: setup
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[bench]'
	$(BIN)/python -m benchmarks.speed $(ONLY)

gallery: setup
	$(BIN)/python scripts/gallery.py $(ONLY)
