/* The CAN adapter: the gateway as a hub of the STAR TOF protocol. See docs/can.md. */
#pragma once

#include "gateway/config/adapter.h"

extern const struct adapter_kind can_adapter;
