LIBRARIES += libmodbus
BUILD_PACKAGES += libmodbus-dev
DEMO_PACKAGES += mbpoll
TEST_PACKAGES += socat python3-pymodbus python3-serial-asyncio
BENCH_PRODUCTS += $(BUILD)/bench/modbus_load $(BUILD)/bench/modbus_textbook

$(BUILD)/bench/modbus_%: $(BUILD)/obj/tests/bench/modbus_%.o $(BUILD)/core.a
	@mkdir -p $(@D)
	@$(CC) $(CFLAGS) $(LDFLAGS) $^ $(LDLIBS) -o $@
