/* The input as a TCP stream, as a serial line, and as one PDU, through libmodbus and the register
 * space to the engine's checks. The loop never turns, so nothing is opened or run. */
#include "gateway/loader/load.h"
#include "tests/fuzz/fuzz.h"

#include <assert.h>

#include "adapters/modbus/modbus.h"
#include "adapters/modbus/server.h"
#include "gateway/base/log.h"
#include "gateway/engine/control.h"
#include "gateway/lwdaq/instruments/instrument.h"

static struct modbus_server modbus;

static void start_engine(void)
{
    static const char text[] = "[driver d]\naddress = sim\n"
                               "[instrument t]\ntype = thermometer\ndriver = d\nsocket = 1\n"
                               "elements = 1 2\nnumber = 2\n"
                               "[modbus]\nlisten = 5020\naccess = control\n";
    static const struct adapter_kind *const adapters[] = {&modbus_adapter, NULL};
    static const struct catalogue catalogue = {adapters, instrument_types, source_kinds};
    struct diag diag = {.file = "fuzz"};
    log_set_threshold(LEVEL_ERROR);
    struct config *config = must(config_parse(text, sizeof text - 1, &catalogue, &diag));
    modbus.server.engine =
        must(engine_start(loop_new(), config, &(struct engine_options){0}, &diag));
    modbus.server.config = config->adapters[0];
    modbus.settings = modbus.server.config->settings;
    modbus.library = must(libmodbus_new());
    diag_clear(&diag);
}

static void answer(const uint8_t *pdu, size_t length)
{
    uint8_t reply[MB_MAX_PDU];
    assert(length >= 1 && length <= MB_MAX_PDU);
    length = modbus_answer(&(struct modbus_call){&modbus, 0, "fuzz", reply}, pdu, length);
    assert(length >= 2 && length <= MB_MAX_PDU && (reply[0] & 0x7F) == (pdu[0] & 0x7F));
    /* Which would mean that libmodbus refused what mb_decode had passed. */
    assert(!(reply[0] & MB_EXCEPTION_FLAG) || reply[1] != MB_SERVER_FAILURE);
}

static void scan(const uint8_t *bytes, size_t length, bool serial, bool silent)
{
    struct mb_frame frame;
    do {
        enum mb_scan found =
            serial ? mb_rtu_scan(bytes, length, silent, (struct mb_range){1, 2}, &frame)
                   : mb_tcp_scan(bytes, length, &frame);
        assert(frame.used <= length && (frame.used == 0) == (found == MB_NEED_MORE));
        if (found == MB_FRAME)
            answer(frame.pdu, frame.length);
        bytes += frame.used;
        length -= frame.used;
    } while (frame.used);
    assert(length < (silent ? 1 : STREAM_MAX_REQUEST));
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (!modbus.server.engine)
        start_engine();
    modbus.server.space =
        registers_new(modbus.server.engine, modbus.server.config, (enum word_order)(size % 4),
                      (struct value_format){.type = (enum value_type)(size % 3)});
    scan(data, size, false, false);
    scan(data, size, true, false);
    scan(data, size, true, true);
    if (size >= 1 && size <= MB_MAX_PDU)
        answer(data, size);
    registers_free(modbus.server.space);
    return 0;
}
