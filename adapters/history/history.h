/* The [history] section, which keeps every reading in an SQLite file. */
#pragma once

#include "adapters/common/history.h"

/* It opens, reloads and reports its health as a bus does. */
extern const struct adapter_kind history_section;
