/* `lwgate export instruments-csv`: the instruments as the table that [instruments] reads. */
#pragma once

#include "gateway/config/adapter.h"

extern const struct export_format instruments_csv_format;
