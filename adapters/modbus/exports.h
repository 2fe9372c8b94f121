/* The files from which a control system learns the addresses. */
#pragma once

#include "gateway/config/adapter.h"

bool export_csv(const struct export_request *request);
bool export_epics(const struct export_request *request);
