PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
SEEDS := 150
KILLS := 500
ROUNDS := 1
SECONDS := 150
EXAMPLES := tests/engine/test_manual.py tests/engine/test_contributing.py
PLANS := $(addprefix tests/engine/test_,phrasing_properties.py flow_sharing_properties.py planned_search.py filtered_lists.py)
FAILOVER := tests/cluster/test_failover.py

.PHONY: help demo test kernels test-engine test-service test-rest unchecked plans cli examples broker cluster failover dask console simulate soak fuzz lint format kafka bench lock

help: ## List the targets
	@sed -n 's/^\([a-z]*\):.*## /make \1\t/p' Makefile

$(INSTALLED): pyproject.toml requirements.lock
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "fyke needs Python 3.11 or later: set PYTHON")'
	@echo "Installing fyke and its dependencies into .venv"
	@$(PYTHON) -m venv .venv
	@$(BIN)/pip install --quiet --disable-pip-version-check --constraint requirements.lock --editable '.[dev]'
	@touch $@

demo: $(INSTALLED) ## Watch laundering rings come and go in a generated payment stream
	@$(BIN)/fyke demo

test: $(INSTALLED) ## Run the main tests: the engine's with bounds checks
	@$(MAKE) --no-print-directory --jobs 3 --output-sync test-engine test-service test-rest

# Compiled once, before the targets that would otherwise each compile them side by side.
kernels: $(INSTALLED)
	@$(BIN)/python -c 'import fyke; fyke.warm_up()'

test-service: kernels
	$(BIN)/pytest tests/service

test-rest: kernels
	$(BIN)/pytest -p no:cacheprovider --ignore tests/engine --ignore tests/service --ignore tests/kafka \
		--ignore tests/cli --ignore tests/cluster --ignore tests/console --ignore tests/dask

test-engine: $(INSTALLED)
	NUMBA_BOUNDSCHECK=1 $(BIN)/pytest -p no:cacheprovider tests/engine $(addprefix --ignore ,$(EXAMPLES) $(PLANS))

plans: $(INSTALLED) ## Hold every plan of random phrasings and searches, and shared flows, to the naive twin
	NUMBA_BOUNDSCHECK=1 $(BIN)/pytest -p no:cacheprovider $(PLANS)

unchecked: kernels ## Run the engine's random tests without bounds checks
	FYKE_TEST_SEEDS=4 $(BIN)/pytest -p no:cacheprovider tests/engine -k 'properties or sharing or words'

cli: $(INSTALLED) ## Test the commands, each in a real process
	$(BIN)/pytest -p no:cacheprovider tests/cli

examples: $(INSTALLED) ## Run the library's examples in the manual
	$(BIN)/pytest -p no:cacheprovider $(EXAMPLES)

broker: $(INSTALLED) ## Test sources and sinks on a real Kafka broker
	$(BIN)/pytest -p no:cacheprovider tests/kafka

cluster: $(INSTALLED) ## Test clusters of real processes, through ROUNDS rounds of kills, freezes and restarts
	FYKE_TEST_ROUNDS=$(ROUNDS) $(BIN)/pytest -p no:cacheprovider tests/cluster --ignore $(FAILOVER)

failover: $(INSTALLED) ## Test a cluster on three brokers, each of which is killed in its turn
	$(BIN)/pytest -p no:cacheprovider $(FAILOVER)

dask: $(INSTALLED) ## Test strong simulation on a real scheduler and its workers
	$(BIN)/pytest -p no:cacheprovider tests/dask

console: $(INSTALLED) ## Test the console in Chromium
	$(BIN)/pytest -p no:cacheprovider tests/console

simulate: $(INSTALLED) ## Simulate a server and a cluster through faults, from SEEDS seeds, or replay one SEED
	FYKE_TEST_SEEDS=$(SEEDS) FYKE_TEST_SEED=$(SEED) $(BIN)/pytest -q -p no:cacheprovider tests/simulation

soak: $(INSTALLED) ## Kill a server under load KILLS times, with restarts of the broker
	FYKE_TEST_KILLS=$(KILLS) $(BIN)/pytest -s tests/kafka/test_kills.py

fuzz: $(INSTALLED) ## Fuzz each reader for SECONDS, and then the routes
	$(BIN)/pip install --quiet --constraint requirements.lock --editable '.[fuzz]'
	for reader in query expressions events snapshot; do \
		NUMBA_BOUNDSCHECK=1 $(BIN)/python -m tests.fuzz.readers $$reader -max_total_time=$(SECONDS) || exit; \
	done
	$(BIN)/python -m tests.fuzz.routes --max-examples 150

lint: $(INSTALLED) ## Check style, types and the direction of imports
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(INSTALLED) ## Format the code
	$(BIN)/ruff check --fix --select I
	$(BIN)/ruff format

kafka: $(INSTALLED) ## Run Apache Kafka on 127.0.0.1:9092, or on KAFKA_PORT
	@$(BIN)/python -m tools.kafka

# Each is a path. The parts of a benchmark that need one which is not set are left out.
WORKLOAD_OPTIONS = $(if $(WORKLOADS),--workloads '$(WORKLOADS)') $(if $(EXPECTED),--expected '$(EXPECTED)')
BASELINE_OPTIONS = $(strip $(WORKLOAD_OPTIONS) $(if $(WIKI_VOTE),--wiki-vote '$(WIKI_VOTE)') \
	$(if $(FINBENCH),--finbench '$(FINBENCH)'))
SUBGRAPH_OPTIONS = $(strip $(WORKLOAD_OPTIONS) $(if $(TENFOLD),--tenfold '$(TENFOLD)') \
	$(if $(RAPIDFLOW),--rapidflow '$(RAPIDFLOW)') $(if $(SYMBI),--symbi '$(SYMBI)') \
	$(if $(GRAPHFLOW),--graphflow '$(GRAPHFLOW)') $(if $(NEWSP),--newsp '$(NEWSP)') \
	$(if $(CALIG),--calig '$(CALIG)'))

PLANNER_OPTIONS = $(strip $(if $(PHRASINGS),--phrasings '$(PHRASINGS)') $(if $(FINBENCH),--finbench '$(FINBENCH)') \
	$(if $(DATAFLOW_STREAM),--stream '$(DATAFLOW_STREAM)') $(addprefix --peer ,$(DATAFLOW)))

bench: $(INSTALLED) ## Run the benchmarks; docs/performance.md lists the variables for their peers and data
	$(BIN)/pip install --quiet --constraint requirements.lock --editable '.[bench]'
	$(BIN)/python -m benchmarks.subgraph $(SUBGRAPH_OPTIONS)
	$(BIN)/python -m benchmarks.subgraph.report
	$(BIN)/python -m benchmarks.memory
	$(BIN)/python -m benchmarks.startup
	$(BIN)/python -m benchmarks.first_demo
	$(BIN)/python -m benchmarks.kafka
	$(BIN)/python -m benchmarks.mapped
	$(BIN)/python -m benchmarks.tables
	$(BIN)/python -m benchmarks.commands
	$(BIN)/python -m benchmarks.delivery
	$(BIN)/python -m benchmarks.durability
	$(BIN)/python -m benchmarks.cluster
	$(BIN)/python -m benchmarks.simulation
	$(BIN)/python -m benchmarks.reachability
	$(BIN)/python -m benchmarks.jobs
	$(BIN)/python -m benchmarks.planner $(PLANNER_OPTIONS)
	$(BIN)/python -m benchmarks.growth
	$(if $(BASELINE),$(BIN)/python -m benchmarks.baseline '$(BASELINE)' $(BASELINE_OPTIONS))

lock: $(INSTALLED) ## Lock the newest versions that pyproject.toml allows
	$(BIN)/pip install --quiet uv
	$(BIN)/uv pip compile --quiet --upgrade --universal --python-version 3.11 --all-extras --system-certs \
		--no-annotate --custom-compile-command 'make lock' --output-file requirements.lock pyproject.toml
