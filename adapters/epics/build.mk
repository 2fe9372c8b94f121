DEMO_PACKAGES += python3-pyepics
TEST_PACKAGES += libca-dev
BENCH_PRODUCTS += $(BUILD)/bench/ca_load

$(BUILD)/bench/ca_load: $(BUILD)/obj/tests/bench/ca_load.o $(BUILD)/core.a
	@mkdir -p $(@D)
	@$(CC) $(CFLAGS) $(LDFLAGS) $^ $(LDLIBS) -lca -o $@
