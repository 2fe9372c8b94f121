# `make check` only builds and runs. `make test` first installs and downloads what is missing.
TESTS ?= tests/unit tests/e2e
PYTEST = $(PYTHON) -m pytest -q -n 4
PARALLEL = $(if $(filter -j%,$(MAKEFLAGS)),,-j$(JOBS))
PROMTOOL := $(BUILD)/tools/promtool
HAS_PROMTOOL = $(wildcard $(PROMTOOL))$(shell command -v promtool)

ifneq ($(and $(filter-out $(UNAVAILABLE),$(LEFT_OUT))$(filter no,$(CAMERAS)), \
	$(filter test check check-unit,$(MAKECMDGOALS))),)
$(error The tests need every part; run them without ADAPTERS and CAMERAS)
endif

.PHONY: test check check-unit test-build small
test:
	@scripts/install-packages $(BUILD_PACKAGES) $(DEMO_PACKAGES) $(TEST_PACKAGES)
	@$(MAKE) opcua-library
	@$(MAKE) $(PARALLEL) test-build $(PROMTOOL)
	@$(PYTEST) $(TESTS)

check:
	@$(MAKE) $(PARALLEL) test-build $(if $(HAS_PROMTOOL),$(PROMTOOL))
	@echo "Left to make test, which downloads them: the tests that need a guest's kernel$(if \
		$(HAS_PROMTOOL),, or promtool)$(if $(HAS_OPCUA),, or open62541)"
	@$(PYTEST) $(TESTS) --ignore tests/e2e/test_can_kernel.py \
		$(if $(HAS_OPCUA),,--ignore-glob 'tests/e2e/test_opcua*') \
		$(if $(HAS_PROMTOOL),,--ignore tests/e2e/test_alerts.py -k 'not promtool')

check-unit:
	@$(MAKE) $(PARALLEL) sanitized
	@$(PYTEST) tests/unit

test-build: all sanitized small $(TEST_PRODUCTS)

# The smallest useful program, for tests/e2e/test_build.py.
small:
	@$(MAKE) BUILD=$(BUILD)/small ADAPTERS=modbus CAMERAS=no CFLAGS=-Os

$(PROMTOOL):
	@tests/e2e/fetch-promtool $@
