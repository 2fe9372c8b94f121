/* The only place that knows every adapter. */
#include "cli/command.h"
#include "gateway/config/adapter.h"
#include "gateway/instruments/instrument.h"

#if __has_include("adapters/can/can.h")
#include "adapters/can/can.h"
#endif
#if __has_include("adapters/http/http.h")
#include "adapters/http/http.h"
#endif
#if __has_include("adapters/modbus/modbus.h")
#include "adapters/modbus/modbus.h"
#endif
#if __has_include("adapters/sedac/sedac.h")
#include "adapters/sedac/sedac.h"
#endif
#if __has_include("adapters/shm/shm.h")
#include "adapters/shm/shm.h"
#endif
#if __has_include("adapters/trx/trx.h")
#include "adapters/trx/trx.h"
#endif

static const struct adapter_kind *const adapters[] = {
#if __has_include("adapters/modbus/modbus.h")
    &modbus_adapter,
#endif
#if __has_include("adapters/can/can.h")
    &can_adapter,
#endif
#if __has_include("adapters/shm/shm.h")
    &shm_adapter,
#endif
#if __has_include("adapters/http/http.h")
    &http_adapter,
#endif
#if __has_include("adapters/sedac/sedac.h")
    &sedac_adapter,
#endif
#if __has_include("adapters/trx/trx.h")
    &trx_adapter,
#endif
    NULL,
};

const struct catalogue catalogue = {adapters, instrument_types};
