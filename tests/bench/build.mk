# Each bench_NAME.py prints its figures and exits 1 if it misses a target.
BENCHES ?= $(patsubst tests/bench/bench_%.py,%,$(wildcard tests/bench/bench_*.py))

BENCH_PRODUCTS += $(BUILD)/bench/history_fill
$(BUILD)/bench/history_fill: $(BUILD)/obj/tests/bench/history_fill.o $(BUILD)/core.a
	@mkdir -p $(@D)
	@$(CC) $(CFLAGS) $(LDFLAGS) $^ $(LDLIBS) -o $@

BENCH_PRODUCTS += $(BUILD)/bench/rasnik_trial
$(BUILD)/bench/rasnik_trial: $(call objects,tests/bench/rasnik_trial.c tests/unit/tunnel.c) \
		$(BUILD)/core.a
	@mkdir -p $(@D)
	@$(CC) $(CFLAGS) $(LDFLAGS) $^ $(LDLIBS) -o $@

BENCH_PRODUCTS += $(BUILD)/bench/survey_trial
$(BUILD)/bench/survey_trial: $(BUILD)/obj/tests/bench/survey_trial.o $(BUILD)/core.a
	@mkdir -p $(@D)
	@$(CC) $(CFLAGS) $(LDFLAGS) $^ $(LDLIBS) -o $@

.PHONY: bench bench-build
bench-build: all $(BENCH_PRODUCTS)

bench:
	@scripts/install-packages $(BUILD_PACKAGES) $(DEMO_PACKAGES) $(TEST_PACKAGES)
	@$(MAKE) opcua-library
	@$(MAKE) -j$(JOBS) bench-build
	@status=0; for name in $(BENCHES); do \
		PYTHONPATH=tests/e2e $(PYTHON) tests/bench/bench_$$name.py || status=1; \
	done; exit $$status

# `make soak` runs its three parts in turn, each for SOAK_SECONDS. The first two draw new seeds,
# SOAK_JOBS at a time, unless SOAK_SEEDS lists some.
SOAK_SECONDS ?= 600
SOAK_SEEDS ?=
SOAK_JOBS ?= 1
SOAK_PARTS := soak-asan soak-tsan soak-memory
SOAK_PYTHON = env PYTHONPATH=tests/e2e:tests/whole $(PYTHON)
RUN_SEEDS = $(SOAK_PYTHON) tests/whole/whole_gateway.py --seconds $(SOAK_SECONDS) \
	--jobs $(SOAK_JOBS) --seeds $(SOAK_SEEDS)
# The fences that ThreadSanitizer warns of order what other processes see, not other threads.
SANITIZE_THREADS := -O1 $(DEBUG) -fsanitize=thread -Wno-tsan

.PHONY: soak soak-build $(SOAK_PARTS)
soak:
	@status=0; for part in $(SOAK_PARTS); do $(MAKE) $$part || status=1; done; exit $$status

soak-build:
	@scripts/install-packages $(BUILD_PACKAGES) $(DEMO_PACKAGES) $(TEST_PACKAGES)
	@$(MAKE) -j$(JOBS) $(BUILD)/$(DAQNET_SONAME) $(BUILD)/test/machine_faults.so $(OPCUA_CLIENT)
	@$(MAKE) -j$(JOBS) BUILD=$(BUILD)/sanitized CFLAGS='$(SANITIZE)' $(BUILD)/sanitized/lwgate

soak-asan: soak-build
	@$(RUN_SEEDS)

# ThreadSanitizer cannot start on kernels that place mappings too randomly, so that is switched
# off where it may be.
soak-tsan: soak-build
	@$(MAKE) -j$(JOBS) BUILD=$(BUILD)/threads CFLAGS='$(SANITIZE_THREADS)' $(BUILD)/threads/lwgate
	@$$(setarch -R true 2>/dev/null && echo setarch -R) $(RUN_SEEDS) --program $(BUILD)/threads/lwgate

soak-memory: soak-build
	@$(MAKE) -j$(JOBS) all
	@$(SOAK_PYTHON) tests/bench/soak.py $(SOAK_SECONDS)
