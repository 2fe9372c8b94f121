/* The remote instrument of a VMOD-TRX link, onto the register space. See docs/trx.md. */
#pragma once

#include "gateway/config/adapter.h"

extern const struct adapter_kind trx_adapter;
