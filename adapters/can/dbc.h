/* `lwgate export dbc`: the hub's frames, as CAN tools read them. */
#pragma once

#include "gateway/config/adapter.h"

bool dbc_write(const struct export_request *request);
