# Runs two OPC UA clients that share no code with open62541. Debian has neither.
.PHONY: opcua-clients-test
opcua-clients-test:
	@scripts/install-packages $(BUILD_PACKAGES) python3-pytest openssl
	@$(MAKE) opcua-library
	@$(MAKE) $(PARALLEL) BUILD=$(BUILD)/sanitized CFLAGS='$(SANITIZE)' $(BUILD)/sanitized/lwgate
	@tests/opcua_clients/install $(BUILD)/opcua-clients
	@$(PYTHON) -m pytest -q tests/opcua_clients
