#include "adapters/sedac/sedac.h"

#include <stdlib.h>

#include "adapters/sedac/modules.h"
#include "gateway/base/text.h"

#define STATUS_HELD_FOR SECOND

struct sedac_settings {
    struct register_settings registers;
    struct integer_list crates;
    nanos frame_gap;
};

struct sedac {
    struct register_server server;
    uint32_t crates; /* a bit for each that answers */
    struct modules modules;
};

/* The state of one connection. A latch for every address lets a master interleave its reads. */
struct line {
    struct sedac_receiver receiver;
    uint16_t latched[SEDAC_REGISTERS];
    nanos latched_until[SEDAC_REGISTERS];
};

static const struct key keys[] = {
    REGISTER_KEYS("16", "never", "115200", "none"),
    {KEY(struct sedac_settings, crates, key_integers), .min = 0, .max = SEDAC_CRATES - 1,
     .doc = "The crates that answer; without this key, all do"},
    {KEY(struct sedac_settings, frame_gap, key_duration), .fallback = "200ms", .min = 0.001,
     .max = 5,
     .doc = "The silence after which part of a telegram is dropped; keep it below the master's "
            "timeout"},
    {0},
};

static uint32_t crates_of(const struct sedac_settings *settings)
{
    uint32_t crates = settings->crates.count ? 0 : UINT32_MAX;
    for (size_t i = 0; i < settings->crates.count; i++)
        crates |= UINT32_C(1) << settings->crates.items[i];
    return crates;
}

/* How many words a read at `address` takes together. */
static uint32_t words_to_latch(uint32_t address)
{
    struct register_place place = modules_place(address);
    if (!place.field || place.word != 0 || register_is_writable(place.field) ||
        register_words(place.field) != 2)
        return 1;
    return place.block == &channel_block ? CHANNEL_WORDS : 2;
}

/* A value's second word stays latched, so that it can never be torn. A channel's status and age are
 * latched with its value, but only for one read within a second, so that an old status is never
 * taken for the present one. */
static uint16_t read_word(struct sedac *sedac, struct line *line, uint32_t address)
{
    nanos now = clock_now(), *until = &line->latched_until[address];
    if (now < *until) {
        *until = *until == NEVER ? NEVER : 0;
        return line->latched[address];
    }
    uint32_t count = words_to_latch(address);
    modules_read(&sedac->modules, address, count, &line->latched[address]);
    for (uint32_t i = 1; i < count; i++)
        until[i] = i == 1 ? NEVER : now + STATUS_HELD_FOR;
    return line->latched[address];
}

/* Returns whether a module responds. */
static bool obey(struct sedac *sedac, const struct exchange *exchange,
                 const struct sedac_telegram *telegram, uint16_t *data)
{
    struct line *line = exchange->state;
    if (telegram->function == SEDAC_COLLECT_REQUESTS)
        return modules_collect(&sedac->modules, sedac->crates, data);
    if (!(sedac->crates >> telegram->address / SEDAC_SUBADDRESSES & 1))
        return false;
    *data = telegram->data;
    if (telegram->function == SEDAC_WRITE)
        return modules_write(&sedac->modules, telegram->address, telegram->data, exchange->peer);
    if (telegram->function == SEDAC_READ) {
        *data = read_word(sedac, line, telegram->address);
        return true;
    }
    for (uint32_t i = 0; i < CHANNEL_WORDS; i++)
        line->latched_until[MONITOR_RECORD + i] = 0;
    return modules_switch(&sedac->modules, telegram->address);
}

static enum verdict serve(void *context, struct exchange *exchange)
{
    struct sedac *sedac = context;
    struct line *line = exchange->state;
    struct sedac_telegram telegram;
    enum sedac_scan found = sedac_scan(&line->receiver, exchange->bytes, exchange->length,
                                       exchange->silent, &telegram, &exchange->used);
    if (found == SEDAC_NEED_MORE || found == SEDAC_FRAGMENT)
        return found == SEDAC_FRAGMENT ? VERDICT_DAMAGED : VERDICT_NONE;
    uint16_t data = 0;
    bool response = found == SEDAC_INTACT && obey(sedac, exchange, &telegram, &data);
    sedac_encode_reply(response, data, exchange->reply);
    exchange->reply_length = SEDAC_REPLY_BYTES;
    if (found == SEDAC_DAMAGED)
        return VERDICT_DAMAGED;
    if (telegram.common_pulse)
        modules_pulse(&sedac->modules);
    return response || telegram.function == SEDAC_COLLECT_REQUESTS ? VERDICT_SERVED
                                                                   : VERDICT_REFUSED;
}

static struct adapter *open_sedac(struct engine *engine, const struct adapter_config *self,
                                  struct diag *diag)
{
    const struct sedac_settings *settings = self->settings;
    struct sedac *sedac = NEW(struct sedac);
    struct stream_protocol protocol = {serve, sedac, sizeof(struct line), settings->frame_gap, 0};
    if (!register_server_open(&sedac->server, engine, self, &protocol, &protocol, diag)) {
        free(sedac);
        return NULL;
    }
    sedac->crates = crates_of(settings);
    modules_start(&sedac->modules, &sedac->server);
    return (struct adapter *)sedac;
}

static void close_sedac(struct adapter *adapter)
{
    modules_stop(&((struct sedac *)adapter)->modules);
    register_server_close(adapter);
}

static void check(const struct adapter_config *self, const struct config *config, struct diag *diag)
{
    register_server_check(self, config, SEDAC_CHANNELS, diag);
}

static bool locate(const struct adapter_config *self, const struct channel_config *channel,
                   char *text, size_t size)
{
    unsigned address = register_address(&channel_block, channel->number);
    unsigned crate = address / SEDAC_SUBADDRESSES;
    text_format(text, size, "crate %u, subaddress %u", crate, address % SEDAC_SUBADDRESSES);
    return channel->number < SEDAC_CHANNELS && (crates_of(self->settings) >> crate & 1);
}

static void print_example(const struct adapter_config *self, const struct channel_config *channel,
                          FILE *out)
{
    struct endpoint address;
    if (register_server_local_address(self, &address))
        fprintf(out, "    python3 examples/sedac_master.py %s %u\n", address.text, channel->number);
}

const struct adapter_kind sedac_adapter = {
    .name = "sedac",
    .keys = keys,
    .settings_size = sizeof(struct sedac_settings),
    .listens = true,
    .check = check,
    .open = open_sedac,
    .close = close_sedac,
    .health = register_server_health,
    .locate = locate,
    .print_example = print_example,
};
