/* The HTTP API, Prometheus metrics and the status page. See docs/http.md. */
#pragma once

#include "gateway/config/adapter.h"

extern const struct adapter_kind http_adapter;
