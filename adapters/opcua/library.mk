# Where open62541 comes from: the folder that `make opcua-library` fills, or else the system.
# Every build folder below build/ uses the same one.
OPCUA_LIBRARY ?= build/open62541
OPCUA_ARCHIVE := $(wildcard $(OPCUA_LIBRARY)/lib/libopen62541.a)
HAS_OPCUA := $(or $(OPCUA_ARCHIVE),$(shell $(PKG_CONFIG) --exists 'open62541 >= 1.4' \
	'open62541 < 1.5' 2>/dev/null && echo system))
OPCUA_PACKAGE := libopen62541-1.4-dev

.PHONY: opcua-library
opcua-library:
	@scripts/install-packages libmbedtls-dev
ifeq ($(HAS_OPCUA),)
	@if apt-cache show $(OPCUA_PACKAGE) 2>/dev/null | grep -q '^Version: 1\.4'; then \
		scripts/install-packages $(OPCUA_PACKAGE); \
	else \
		scripts/install-packages gcc libc6-dev cmake python3 xz-utils debian-archive-keyring && \
			adapters/opcua/build-library $(OPCUA_LIBRARY); \
	fi
endif
