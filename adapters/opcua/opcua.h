/* The [opcua] section: an OPC UA server on open62541. See docs/opcua.md. */
#pragma once

#include "gateway/config/adapter.h"

extern const struct adapter_kind opcua_adapter;
