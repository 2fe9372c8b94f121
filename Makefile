# make        builds build/lwgate and the libraries; installs nothing
# make demo   installs what is missing, builds, and runs a simulated installation
# make test   installs what is missing, and runs every test
# make check  runs the tests; installs and downloads nothing
# docs/development.md lists the other targets, and docs/embedded.md the switches.

VERSION := 0.1.0
BUILD ?= build
PYTHON ?= /usr/bin/python3
PKG_CONFIG ?= pkg-config
DEBUG ?= -g
CFLAGS ?= -O2 $(DEBUG)
# CI sets this to -Werror. Other compilers and flags find other warnings, and must still build.
WERROR ?=
PREFIX ?= /usr/local
LIBDIR ?= $(PREFIX)/lib
JOBS := $(shell nproc)

# The switches. They choose which files are compiled, and only cli/catalogue.c is told the choice.
ALL_ADAPTERS := $(filter-out common,$(patsubst adapters/%/,%,$(sort $(wildcard adapters/*/))))
include adapters/opcua/library.mk
UNAVAILABLE := $(if $(HAS_OPCUA),,opcua)
ADAPTERS ?= $(filter-out $(UNAVAILABLE),$(ALL_ADAPTERS))
ifneq ($(filter $(UNAVAILABLE),$(ADAPTERS)),)
$(error ADAPTERS: opcua needs open62541; first run make opcua-library)
endif
ifneq ($(filter-out $(ALL_ADAPTERS),$(ADAPTERS)),)
$(error ADAPTERS: there is no $(filter-out $(ALL_ADAPTERS),$(ADAPTERS)); choose from $(ALL_ADAPTERS))
endif
CAMERAS ?= yes
ifeq ($(filter yes no,$(CAMERAS)),)
$(error CAMERAS is yes or no)
endif
LEFT_OUT := $(filter-out $(ADAPTERS),$(ALL_ADAPTERS))
SWITCH_FLAGS = $(foreach name,$(ALL_ADAPTERS),-DWITH_$(name)=$(if $(filter $(name),$(ADAPTERS)),1,0)) \
	-DADAPTERS='"$(sort $(ADAPTERS))"'

WARNINGS := -Wall -Wextra -Wconversion -Wshadow -Wstrict-prototypes -Wmissing-prototypes \
	-Wno-unused-parameter $(WERROR)
SOURCE_FLAGS = -std=gnu11 -D_GNU_SOURCE -D_FILE_OFFSET_BITS=64 -DLWGATE_VERSION='"$(VERSION)"' \
	-I. -Iinclude $(patsubst -I%,-isystem %,$(shell $(PKG_CONFIG) --cflags $(LIBRARIES)))
# A build for size needs no tables for unwinding the stack, which only debuggers use.
SIZE_FLAGS = $(if $(filter -Os,$(CFLAGS)),-fno-asynchronous-unwind-tables -fno-unwind-tables)
# It also packs its relocations, a tenth of the file, if the C library is glibc 2.36 or later.
SIZE_LINK_FLAG := -Wl,-z,pack-relative-relocs
SIZE_LINK_FLAGS = $(if $(SIZE_FLAGS),$(shell $(CC) -dM -E -include features.h - </dev/null | \
	grep -E 'GLIBC_MINOR__ (3[6-9]|[4-9][0-9])' >/dev/null && echo $(SIZE_LINK_FLAG)))
COMPILE = $(CC) $(SOURCE_FLAGS) $(SIZE_FLAGS) $(WARNINGS) $(CPPFLAGS) $(CFLAGS)
LDLIBS = $(SIZE_LINK_FLAGS) -Wl,--as-needed $(shell $(PKG_CONFIG) --libs $(LIBRARIES)) $(OTHER_LIBS)
SANITIZE := -O1 $(DEBUG) -fno-omit-frame-pointer -fsanitize=address,undefined,float-cast-overflow \
	-fno-sanitize-recover=all

# The build.mk of each chosen adapter adds to these. LIBRARIES are names for pkg-config.
LIBRARIES := libevent_core
OTHER_LIBS := -lm -pthread
BUILD_PACKAGES := gcc libc6-dev pkgconf libevent-dev
DEMO_PACKAGES :=
TEST_PACKAGES := libcmocka-dev python3-pytest python3-pytest-xdist libfaketime python3-pil
LINT_PACKAGES := git clang-format clang-tidy flake8 mypy shellcheck musl-tools
PRODUCTS := $(BUILD)/lwgate
TEST_PRODUCTS :=
BENCH_PRODUCTS :=
INSTALL_TARGETS :=

# A command that includes a header of an adapter is left out with that adapter.
LEFT_OUT_SOURCES := $(foreach name,$(LEFT_OUT),adapters/$(name)/% \
	$(shell grep -rl 'include "adapters/$(name)/' cli))
SOURCES := $(sort $(shell find proto gateway adapters cli -name '*.c'))
ifeq ($(CAMERAS),yes)
LEFT_OUT_SOURCES += cli/no_cameras.c
LIBRARIES += libpng kissfft-float
OTHER_LIBS += -lgif
BUILD_PACKAGES += libpng-dev libgif-dev libkissfft-dev
else
LEFT_OUT_SOURCES += cli/analyse/% gateway/lwdaq/instruments/cameras/% gateway/lwdaq/simulator/cameras/% \
	$(filter-out gateway/analysis/image.c,$(filter gateway/analysis/%,$(SOURCES)))
endif
CORE_SOURCES := $(filter-out cli/main.c $(LEFT_OUT_SOURCES),$(SOURCES))
UNIT_HELPERS := $(filter-out tests/unit/test_%,$(wildcard tests/unit/*.c))
UNIT_TESTS := $(patsubst tests/unit/%.c,$(BUILD)/unit/%,$(wildcard tests/unit/test_*.c))
FUZZ_TARGETS := $(patsubst tests/fuzz/fuzz_%.c,%,$(wildcard tests/fuzz/fuzz_*.c))
objects = $(patsubst %.c,$(BUILD)/obj/%.o,$(1))

.DEFAULT_GOAL := all
.DELETE_ON_ERROR:
.SECONDARY:
MAKEFLAGS += --no-print-directory
include $(wildcard $(patsubst %,adapters/%/build.mk,$(sort $(ADAPTERS))))
# tests/build.mk makes a rule from the TEST_PRODUCTS of the others, so it follows them.
include $(wildcard tests/*/build.mk tests/build.mk packaging/build.mk)

.PHONY: all packages demo unit-tests sanitized lint musl-check format docs clean FORCE
all: $(PRODUCTS)

# Each of these files holds some settings of the last build, and is written only when they change.
$(BUILD)/settings/flags: export SETTINGS := $(VERSION) $(CC) $(CPPFLAGS) $(CFLAGS) $(LDFLAGS)
$(BUILD)/settings/switches: export SETTINGS := $(SWITCH_FLAGS)
$(BUILD)/settings/sources: export SETTINGS := $(CORE_SOURCES)
$(addprefix $(BUILD)/settings/,flags switches sources): FORCE
	@mkdir -p $(@D)
	@printenv SETTINGS | cmp -s - $@ || printenv SETTINGS >$@

$(BUILD)/obj/%.o: %.c $(BUILD)/settings/flags
	@mkdir -p $(@D)
	@echo "  CC $<"
	@$(COMPILE) -MMD -MP -c $< -o $@

$(BUILD)/obj/cli/demo.o: examples/demo.conf
$(BUILD)/obj/cli/catalogue.o: $(BUILD)/settings/switches
$(BUILD)/obj/cli/catalogue.o: private SOURCE_FLAGS += $(SWITCH_FLAGS)

$(BUILD)/core.a: $(call objects,$(CORE_SOURCES)) $(BUILD)/settings/sources
	@rm -f $@
	@$(AR) rcs $@ $(filter %.o,$^)

$(BUILD)/lwgate: $(BUILD)/obj/cli/main.o $(BUILD)/core.a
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

unit-tests: $(UNIT_TESTS)

sanitized:
	@$(MAKE) BUILD=$(BUILD)/sanitized CFLAGS='$(SANITIZE)' $(BUILD)/sanitized/lwgate unit-tests \
		fuzz-replayers

# The linters cannot compile the files whose paths have this word, if their library is missing.
NOT_COMPILED := $(filter opcua,$(LEFT_OUT))
CHECK_FLAGS = $(SOURCE_FLAGS) $(OPCUA_FLAGS) $(SWITCH_FLAGS)

lint:
	@scripts/install-packages $(BUILD_PACKAGES) libcmocka-dev $(LINT_PACKAGES)
	@FILES='$(FILES)' DEPTH='$(DEPTH)' NOT_COMPILED='$(NOT_COMPILED)' scripts/lint $(CHECK_FLAGS)

musl-check:
	@scripts/install-packages $(BUILD_PACKAGES) libcmocka-dev musl-tools
	@NOT_COMPILED='$(NOT_COMPILED)' scripts/musl-check $(BUILD)/musl $(CHECK_FLAGS) $(WARNINGS) -Werror

format:
	@git ls-files -co --exclude-standard '*.c' '*.h' | xargs clang-format -i

docs: $(BUILD)/lwgate
	@$(PYTHON) scripts/refresh_docs.py $(BUILD)/lwgate

clean:
	rm -rf $(BUILD)

-include $(shell find $(BUILD)/obj -name '*.d' 2>/dev/null)
