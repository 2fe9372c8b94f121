/* The only place that knows every adapter. */
#include "adapters/history/archive.h"
#include "cli/commands.h"
#include "gateway/config/adapter.h"
#include "gateway/lwdaq/instruments/instrument.h"

#include "adapters/can/can.h"
#include "adapters/epics/epics.h"
#include "adapters/http/http.h"
#include "adapters/modbus/modbus.h"
#include "adapters/sedac/sedac.h"
#include "adapters/shm/shm.h"
#include "adapters/trx/trx.h"

static const struct adapter_kind *const adapters[] = {
    &modbus_adapter, &can_adapter,   &shm_adapter,     &http_adapter, &sedac_adapter,
    &trx_adapter,    &epics_adapter, &history_section, NULL,
};

const struct catalogue catalogue = {adapters, instrument_types};

struct config *load_config(const char *path)
{
    struct diag diag = {.file = path};
    struct config *config = config_load(&catalogue, &diag);
    diag_print(&diag, stderr);
    return config;
}
