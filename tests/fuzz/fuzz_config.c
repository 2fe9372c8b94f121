/* A configuration, with every adapter's keys and checks. */
#include <assert.h>
#include <string.h>

#include "adapters/can/can.h"
#include "adapters/http/http.h"
#include "adapters/modbus/modbus.h"
#include "adapters/sedac/sedac.h"
#include "adapters/shm/shm.h"
#include "adapters/trx/trx.h"
#include "gateway/loader/load.h"
#include "gateway/lwdaq/instruments/instrument.h"
#include "tests/fuzz/fuzz.h"

/* Those keys open the file that they name, and a made-up path must never be opened. */
static bool may_name_a_file(const uint8_t *data, size_t size)
{
    for (size_t i = 0; i + 5 <= size; i++)
        if (!strncasecmp((const char *)data + i, "_file", 5) ||
            !strncasecmp((const char *)data + i, "image", 5) ||
            !strncasecmp((const char *)data + i, "inclu", 5) ||
            (i + 11 <= size && !strncasecmp((const char *)data + i, "instruments", 11)) ||
            !strncasecmp((const char *)data + i, "calib", 5))
            return true;
    return false;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const struct adapter_kind *const adapters[] = {
        &modbus_adapter, &can_adapter, &shm_adapter, &http_adapter,
        &sedac_adapter,  &trx_adapter, NULL};
    if (may_name_a_file(data, size))
        return 0;
    struct diag diag = {.file = "fuzz.conf"};
    struct config *config =
        config_parse((const char *)data, size,
                     &(struct catalogue){adapters, instrument_types, source_kinds}, &diag);
    assert(!config == (diag.errors > 0));
    config_release(config);
    diag_clear(&diag);
    return 0;
}
