# make        builds build/lwgate and the libraries; installs nothing
# make demo   installs what is missing, builds, and runs a simulated installation
# make test   installs what is missing, and runs every test
# docs/development.md lists the other targets.

VERSION := 0.1.0
BUILD ?= build
PYTHON ?= /usr/bin/python3
PKG_CONFIG ?= pkg-config
DEBUG ?= -g
CFLAGS ?= -O2 $(DEBUG)
# CI sets this to -Werror. Other compilers and flags find other warnings, and must still build.
WERROR ?=
JOBS := $(shell nproc)

LIBRARIES := libevent_core libevent_extra libmodbus libpng libcjson sqlite3 kissfft-float
WARNINGS := -Wall -Wextra -Wconversion -Wshadow -Wstrict-prototypes -Wmissing-prototypes \
	-Wno-unused-parameter $(WERROR)
SOURCE_FLAGS = -std=gnu11 -D_GNU_SOURCE -D_FILE_OFFSET_BITS=64 -DLWGATE_VERSION='"$(VERSION)"' \
	-I. -Iinclude $(patsubst -I%,-isystem %,$(shell $(PKG_CONFIG) --cflags $(LIBRARIES)))
COMPILE = $(CC) $(SOURCE_FLAGS) $(WARNINGS) $(CPPFLAGS) $(CFLAGS)
LDLIBS = -Wl,--as-needed $(shell $(PKG_CONFIG) --libs $(LIBRARIES)) -lgif -lm -pthread
SANITIZE := -O1 $(DEBUG) -fno-omit-frame-pointer -fsanitize=address,undefined,float-cast-overflow \
	-fno-sanitize-recover=all

# An adapter's build.mk may add to these.
BUILD_PACKAGES := gcc libc6-dev pkgconf libevent-dev libmodbus-dev libpng-dev \
	libgif-dev libkissfft-dev libcjson-dev libsqlite3-dev
DEMO_PACKAGES := mbpoll python3-can curl
TEST_PACKAGES := libcmocka-dev python3-pytest python3-pytest-xdist python3-pymodbus \
	python3-serial-asyncio libfaketime python3-pil
LINT_PACKAGES := git clang-format clang-tidy flake8 mypy shellcheck musl-tools
PRODUCTS := $(BUILD)/lwgate
TEST_PRODUCTS :=
BENCH_PRODUCTS :=

CLI_SOURCES := cli/main.c
CORE_SOURCES := $(filter-out $(CLI_SOURCES),$(sort $(shell find proto gateway adapters cli -name '*.c')))
UNIT_HELPERS := $(filter-out tests/unit/test_%,$(wildcard tests/unit/*.c))
UNIT_TESTS := $(patsubst tests/unit/%.c,$(BUILD)/unit/%,$(wildcard tests/unit/test_*.c))
FUZZ_TARGETS := $(patsubst tests/fuzz/fuzz_%.c,%,$(wildcard tests/fuzz/fuzz_*.c))
objects = $(patsubst %.c,$(BUILD)/obj/%.o,$(1))

.DEFAULT_GOAL := all
.DELETE_ON_ERROR:
.SECONDARY:
MAKEFLAGS += --no-print-directory
include $(wildcard adapters/*/build.mk tests/*/build.mk packaging/build.mk)

.PHONY: all packages demo test test-build unit-tests sanitized lint musl-check format docs clean
all: $(PRODUCTS)

$(BUILD)/obj/%.o: %.c
	@mkdir -p $(@D)
	@echo "  CC $<"
	@$(COMPILE) -MMD -MP -c $< -o $@

$(BUILD)/obj/cli/demo.o: examples/demo.conf

$(BUILD)/core.a: $(call objects,$(CORE_SOURCES))
	@rm -f $@
	@$(AR) rcs $@ $^

$(BUILD)/lwgate: $(call objects,$(CLI_SOURCES)) $(BUILD)/core.a
	@echo "  LD $@"
	@$(CC) $(CFLAGS) $(LDFLAGS) $^ $(LDLIBS) -o $@

$(BUILD)/unit/%: $(BUILD)/obj/tests/unit/%.o $(call objects,$(UNIT_HELPERS)) $(BUILD)/core.a
	@mkdir -p $(@D)
	@$(CC) $(CFLAGS) $(LDFLAGS) $^ $(LDLIBS) -lcmocka -o $@

packages:
	@scripts/install-packages $(BUILD_PACKAGES) $(DEMO_PACKAGES) $(TEST_PACKAGES) $(LINT_PACKAGES)

demo:
	@scripts/install-packages $(BUILD_PACKAGES) $(DEMO_PACKAGES)
	@$(MAKE) -j$(JOBS) all
	@$(BUILD)/lwgate demo $(if $(SECONDS),--seconds $(SECONDS))

test:
	@scripts/install-packages $(BUILD_PACKAGES) $(DEMO_PACKAGES) $(TEST_PACKAGES)
	@$(MAKE) -j$(JOBS) test-build
	@$(PYTHON) -m pytest -q -n 4 tests/unit tests/e2e

test-build: all sanitized $(TEST_PRODUCTS)

unit-tests: $(UNIT_TESTS)

sanitized:
	@$(MAKE) BUILD=$(BUILD)/sanitized CFLAGS='$(SANITIZE)' $(BUILD)/sanitized/lwgate unit-tests \
		fuzz-replayers

lint:
	@scripts/install-packages $(BUILD_PACKAGES) libcmocka-dev $(LINT_PACKAGES)
	@FILES='$(FILES)' DEPTH='$(DEPTH)' scripts/lint $(SOURCE_FLAGS)

musl-check:
	@scripts/install-packages $(BUILD_PACKAGES) libcmocka-dev musl-tools
	@scripts/musl-check $(BUILD)/musl $(SOURCE_FLAGS) $(WARNINGS) -Werror

format:
	@git ls-files -co --exclude-standard '*.c' '*.h' | xargs clang-format -i

docs: $(BUILD)/lwgate
	@$(PYTHON) scripts/refresh_docs.py $(BUILD)/lwgate

clean:
	rm -rf $(BUILD)

-include $(shell find $(BUILD)/obj -name '*.d' 2>/dev/null)
