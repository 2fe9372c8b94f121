/* SEDAC crate controllers and their modules, onto the register space. See docs/sedac.md. */
#pragma once

#include "gateway/config/adapter.h"
#include "proto/sedac.h"

enum {
    SEDAC_REGISTERS = SEDAC_CRATES * SEDAC_SUBADDRESSES,
    SEDAC_CHANNELS = 1798, /* whose records lie within those */
};

extern const struct adapter_kind sedac_adapter;
