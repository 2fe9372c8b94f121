#include "adapters/modbus/modbus.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "adapters/modbus/exports.h"
#include "adapters/modbus/functions.h"
#include "adapters/modbus/settings.h"
#include "gateway/base/text.h"
#include "proto/bytes.h"

struct modbus {
    struct register_server server;
    const struct modbus_settings *settings;
    struct library *library;
};

static const struct key keys[] = {
    REGISTER_KEYS("256", "10min", "19200", "even"),
    {KEY(struct modbus_settings, unit, key_integer), .fallback = "1", .min = 1, .max = MB_LAST_UNIT,
     .doc = "The unit id of the first 16,000 channels; each further 16,000 take the next id"},
    {KEY(struct modbus_settings, frame_gap, key_duration), .fallback = "50ms", .min = 0.001,
     .max = 5,
     .doc = "On the serial line, the silence that ends noise or a broken frame; never less than "
            "20 characters"},
    {0},
};

static struct mb_range units_of(const struct modbus *modbus)
{
    uint32_t pages = register_pages(engine_config(modbus->server.engine));
    return (struct mb_range){(uint16_t)modbus->settings->unit, (uint16_t)pages};
}

/* Writes the reply's PDU, and returns its length. */
static size_t answer(const struct modbus *modbus, const struct mb_frame *frame, const char *peer,
                     uint8_t *reply)
{
    struct mb_range units = units_of(modbus);
    bool any_unit = frame->unit == MB_BROADCAST || frame->unit == MB_THIS_SERVER;
    uint32_t page = any_unit ? 0 : (uint32_t)frame->unit - units.first;
    if (page >= units.count)
        return mb_exception_reply(frame->pdu[0], MB_NO_SUCH_UNIT, reply);
    struct modbus_call call = {&modbus->server, modbus->library, page, peer, reply};
    return functions_answer(&call, frame->pdu, frame->length);
}

static enum verdict verdict_of(const uint8_t *reply)
{
    return reply[0] & MB_EXCEPTION_FLAG ? VERDICT_REFUSED : VERDICT_SERVED;
}

static enum verdict serve_tcp(void *context, struct exchange *exchange)
{
    struct mb_frame frame;
    enum mb_scan found = mb_tcp_scan(exchange->bytes, exchange->length, &frame);
    exchange->used = frame.used;
    if (found != MB_FRAME)
        return found == MB_DAMAGED ? VERDICT_HANG_UP : VERDICT_NONE;
    uint8_t *pdu = exchange->reply + MB_TCP_HEADER;
    size_t length = answer(context, &frame, exchange->peer, pdu);
    exchange->reply_length = mb_tcp_wrap(exchange->reply, frame.transaction, frame.unit, length);
    return verdict_of(pdu);
}

static enum verdict serve_rtu(void *context, struct exchange *exchange)
{
    struct mb_frame frame;
    enum mb_scan found =
        mb_rtu_scan(exchange->bytes, exchange->length, exchange->silent, units_of(context), &frame);
    exchange->used = frame.used;
    if (found != MB_FRAME)
        return found == MB_DAMAGED ? VERDICT_DAMAGED : VERDICT_NONE;
    uint8_t *pdu = exchange->reply + MB_RTU_HEADER;
    size_t length = answer(context, &frame, exchange->peer, pdu);
    if (frame.unit != MB_BROADCAST)
        exchange->reply_length = mb_rtu_wrap(exchange->reply, frame.unit, length);
    return verdict_of(pdu);
}

static struct stream_protocol rtu_protocol(struct modbus *modbus)
{
    nanos character = serial_character_time(&modbus->settings->registers.streams.serial);
    return (struct stream_protocol){
        .serve = serve_rtu,
        .context = modbus,
        /* A UART hands over its bytes in bursts of up to 16. */
        .frame_gap = MAX(modbus->settings->frame_gap, 20 * character),
        .reply_delay = MAX(character * 7 / 2, 1750 * MICROSECOND),
    };
}

static struct adapter *open_modbus(struct engine *engine, const struct adapter_config *self,
                                   struct diag *diag)
{
    struct library *library = library_new();
    if (!library) {
        diag_error(diag, self->section->line,
                   "cannot start [%s]: %s; raise the limit on open files", self->label,
                   strerror(errno));
        return NULL;
    }
    struct modbus *modbus = NEW(struct modbus);
    *modbus = (struct modbus){.settings = self->settings, .library = library};
    struct stream_protocol tcp = {serve_tcp, .context = modbus}, rtu = rtu_protocol(modbus);
    if (register_server_open(&modbus->server, engine, self, &tcp, &rtu, diag))
        return (struct adapter *)modbus;
    library_free(library);
    free(modbus);
    return NULL;
}

static void close_modbus(struct adapter *adapter)
{
    library_free(((struct modbus *)adapter)->library);
    register_server_close(adapter);
}

static void check(const struct adapter_config *self, const struct config *config, struct diag *diag)
{
    const struct modbus_settings *settings = self->settings;
    uint32_t pages = register_pages(config), highest = MB_LAST_UNIT + 1 - pages;
    register_server_check(self, config, MAX_CHANNELS, diag);
    if (settings->unit > highest)
        diag_error(diag, section_line(self->section, "unit"),
                   "unit: the channels take %u unit ids, and those end at %d; use 1 to %u", pages,
                   MB_LAST_UNIT, highest);
}

static bool locate(const struct adapter_config *self, const struct channel_config *channel,
                   char *text, size_t size)
{
    text_format(text, size, "unit %u, register %u",
                unit_of_channel(self->settings, channel->number),
                register_address(&channel_block, channel->number));
    return true;
}

static void print_example(const struct adapter_config *self, const struct channel_config *channel,
                          FILE *out)
{
    const struct modbus_settings *settings = self->settings;
    enum word_order order = settings->registers.word_order;
    /* mbpoll swaps words but not bytes. */
    static const char *const formats[] = {"3:float -B", "3:float", "3:hex -c 2", "3:hex -c 2"};
    struct endpoint address;
    char host[INET6_ADDRSTRLEN];
    if (!register_server_local_address(self, &address))
        return;
    endpoint_host(&address, host);
    fprintf(out, "    mbpoll -1 -0 -a %u -r %u -t %s -p %u %s\n",
            unit_of_channel(settings, channel->number),
            register_address(&channel_block, channel->number), formats[order],
            endpoint_port(&address), host);
}

static const struct export_format exports[] = {
    {"modbus-csv", "Every Modbus address, as a table", false, export_csv},
    {"epics", "lwgate.db and st.cmd for the EPICS modbus module", true, export_epics},
    {0},
};

const struct adapter_kind modbus_adapter = {
    .name = "modbus",
    .keys = keys,
    .settings_size = sizeof(struct modbus_settings),
    .listens = true,
    .check = check,
    .open = open_modbus,
    .close = close_modbus,
    .health = register_server_health,
    .locate = locate,
    .print_example = print_example,
    .exports = exports,
    .references = (const struct reference_table[]){{"registers", register_map_print}, {0}},
};
