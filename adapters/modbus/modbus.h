/* Modbus TCP and RTU onto the register space. See docs/modbus.md. */
#pragma once

#include "gateway/config/adapter.h"

extern const struct adapter_kind modbus_adapter;
