# Each fuzz_NAME.c is a libFuzzer target. inputs/NAME/ holds its seeds and regression inputs,
# which `make test` replays without libFuzzer.
FUZZ_SECONDS ?= 120

.PHONY: fuzz fuzzers fuzz-replayers
fuzz-replayers: $(FUZZ_TARGETS:%=$(BUILD)/replay/%)
fuzzers: $(FUZZ_TARGETS:%=$(BUILD)/fuzzer/%)

$(BUILD)/replay/%: $(BUILD)/obj/tests/fuzz/fuzz_%.o $(BUILD)/obj/tests/fuzz/replay.o $(BUILD)/core.a
	@mkdir -p $(@D)
	@$(CC) $(CFLAGS) $(LDFLAGS) $^ $(LDLIBS) -o $@

$(BUILD)/fuzzer/%: $(BUILD)/obj/tests/fuzz/fuzz_%.o $(BUILD)/core.a
	@mkdir -p $(@D)
	@$(CC) $(CFLAGS) -fsanitize=fuzzer $^ $(LDLIBS) -o $@

fuzz:
	@scripts/install-packages $(BUILD_PACKAGES) clang libclang-rt-14-dev
	@$(MAKE) -j$(JOBS) BUILD=$(BUILD)/fuzz CC=clang WARNINGS= \
		CFLAGS='$(SANITIZE) -fsanitize=fuzzer-no-link' fuzzers
	@tests/fuzz/run $(BUILD)/fuzz $(FUZZ_SECONDS) $(FUZZ_TARGETS)
