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

.PHONY: bench bench-build soak
bench-build: all $(BENCH_PRODUCTS)

bench:
	@scripts/install-packages $(BUILD_PACKAGES) $(DEMO_PACKAGES) $(TEST_PACKAGES)
	@$(MAKE) -j$(JOBS) bench-build
	@status=0; for name in $(BENCHES); do \
		PYTHONPATH=tests/e2e $(PYTHON) tests/bench/bench_$$name.py || status=1; \
	done; exit $$status

SOAK_SECONDS ?= 600
soak:
	@scripts/install-packages $(BUILD_PACKAGES) $(DEMO_PACKAGES) $(TEST_PACKAGES)
	@$(MAKE) -j$(JOBS) all
	@PYTHONPATH=tests/e2e $(PYTHON) tests/bench/soak.py $(SOAK_SECONDS)
