# Debian's pkg-config file for open62541 gives flags that do not link, so they are spelled out.
OPCUA_FLAGS := $(if $(OPCUA_ARCHIVE),-isystem $(OPCUA_LIBRARY)/include)
OTHER_LIBS := $(or $(OPCUA_ARCHIVE),-lopen62541) -lmbedx509 -lmbedcrypto $(OTHER_LIBS)
TEST_PACKAGES += openssl
OPCUA_CLIENT := $(BUILD)/test/opcua_client
TEST_PRODUCTS += $(OPCUA_CLIENT)
BENCH_PRODUCTS += $(OPCUA_CLIENT) $(BUILD)/bench/opcua_stored

$(BUILD)/obj/adapters/opcua/%.o: private SOURCE_FLAGS += $(OPCUA_FLAGS)
$(BUILD)/obj/tests/e2e/opcua_%.o: private SOURCE_FLAGS += $(OPCUA_FLAGS)
$(BUILD)/obj/tests/bench/opcua_%.o: private SOURCE_FLAGS += $(OPCUA_FLAGS)

$(OPCUA_CLIENT): $(BUILD)/obj/tests/e2e/opcua_client.o
	@mkdir -p $(@D)
	@$(CC) $(CFLAGS) $(LDFLAGS) $^ $(LDLIBS) -o $@

$(BUILD)/bench/opcua_stored: $(BUILD)/obj/tests/bench/opcua_stored.o
	@mkdir -p $(@D)
	@$(CC) $(CFLAGS) $(LDFLAGS) $^ $(LDLIBS) -o $@
