/* SEDAC crate controllers and their modules, onto the register space. See docs/sedac.md. */
#pragma once

#include "gateway/config/adapter.h"

extern const struct adapter_kind sedac_adapter;
