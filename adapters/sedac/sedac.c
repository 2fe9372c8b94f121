#include "adapters/sedac/sedac.h"

#include <stdlib.h>

#include "adapters/common/registers/server.h"
#include "gateway/base/text.h"
#include "gateway/engine/operations.h"
#include "proto/bytes.h"
#include "proto/sedac.h"

/* What SEDAC modules do beyond reads and writes: the common pulse, the analog switch and requests.
 */

/* The common pulse and the analog switch have their registers in a gap of the register map. */
enum {
    MONITOR_RECORD = 16, /* a copy of the selected channel's */
    MONITOR_CHANNEL = 20,
    ARM = 24,
    DISARM = 25,
    NO_CHANNEL = UINT16_MAX,
};

struct modules {
    const struct register_server *server;
    struct feed *feed;
    uint16_t monitored;
    uint16_t armed_count;
    bool armed[MAX_INSTRUMENTS];
    struct {
        uint8_t alarm;
        bool requesting;
    } channels[SEDAC_CHANNELS];
};

static void note_alarms(void *context)
{
    struct modules *modules = context;
    for (struct feed_change change; feed_next(modules->feed, &change);) {
        enum alarm alarm = status_alarm(change.channel->status);
        if (alarm != ALARM_NONE && alarm != modules->channels[change.number].alarm)
            modules->channels[change.number].requesting = true;
        modules->channels[change.number].alarm = (uint8_t)alarm;
    }
}

static void modules_start(struct modules *modules, const struct register_server *server)
{
    modules->server = server;
    modules->monitored = NO_CHANNEL;
    modules->feed = engine_subscribe(
        server->engine, &(struct feed_options){.wake = note_alarms, .context = modules});
    for (uint32_t n = 0; n < SEDAC_CHANNELS; n++) {
        modules->channels[n].alarm = ALARM_INVALID; /* as every channel begins */
        feed_follow(modules->feed, n, FEED_STATUS, 0);
    }
    feed_repeat(modules->feed);
    note_alarms(modules);
}

static bool is_monitor(uint32_t address)
{
    return address - MONITOR_RECORD < CHANNEL_WORDS;
}

/* What an address holds, with the monitor counted as a channel's record. */
static struct register_place modules_place(uint32_t address)
{
    return register_at(is_monitor(address) ? address - MONITOR_RECORD + channel_block.first
                                           : address);
}

/* Reads words of one channel's record or of one field, in the register space or our own. */
static void modules_read(struct modules *modules, uint32_t first, uint32_t count, uint16_t *words)
{
    const struct register_space *space = modules->server->space;
    struct register_place place = register_at(first);
    if (place.block == &channel_block)
        modules->channels[place.record].requesting = false;

    if (is_monitor(first))
        registers_read(space, modules->monitored / CHANNELS_PER_PAGE,
                       register_address(&channel_block, modules->monitored) + first -
                           MONITOR_RECORD,
                       count, words);
    else if (first == MONITOR_CHANNEL)
        words[0] = modules->monitored;
    else if (first == ARM || first == DISARM)
        words[0] = modules->armed_count;
    else
        registers_read(space, 0, first, count, words);
}

static bool arm(struct modules *modules, uint16_t instrument, bool armed)
{
    const struct register_server *server = modules->server;
    struct operation acquire = {OPERATION_ACQUIRE, .target = instrument};
    if (instrument >= MAX_INSTRUMENTS ||
        (armed && operation_check(server->engine, server->config->access, &acquire) != RESULT_DONE))
        return false;
    modules->armed_count = (uint16_t)(modules->armed_count + armed - modules->armed[instrument]);
    modules->armed[instrument] = armed;
    return true;
}

/* This and modules_switch return whether a module responds. */
static bool modules_write(struct modules *modules, uint32_t address, uint16_t word,
                          const char *peer)
{
    if (address == ARM || address == DISARM)
        return arm(modules, word, address == ARM);
    return registers_write(modules->server->space, address, 1, &word, peer) == WRITE_DONE;
}

static bool modules_switch(struct modules *modules, uint32_t address)
{
    struct register_place place = register_at(address);
    bool exists = place.block == &channel_block &&
                  config_channel(engine_config(modules->server->engine), place.record);
    /* If the switch fails, the monitor shows nothing rather than the previous channel. */
    modules->monitored = exists ? (uint16_t)place.record : NO_CHANNEL;
    return exists;
}

/* Finds the lowest requester in `crates`, which has a bit for each. */
static bool modules_collect(struct modules *modules, uint32_t crates, uint16_t *address)
{
    note_alarms(modules); /* of readings that have just expired */
    for (uint32_t n = 0; n < SEDAC_CHANNELS; n++) {
        if (!modules->channels[n].requesting)
            continue;
        *address = register_address(&channel_block, n);
        if (crates >> *address / SEDAC_SUBADDRESSES & 1)
            return true;
    }
    return false;
}

static void modules_pulse(const struct modules *modules)
{
    const struct register_server *server = modules->server;
    for (uint32_t n = 0, left = modules->armed_count; left > 0; n++) {
        if (!modules->armed[n])
            continue;
        operation_trigger(server->engine, server->config->access, n);
        left--;
    }
}

/* The adapter. */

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
static bool execute(struct sedac *sedac, const struct stream_request *request,
                    const struct sedac_telegram *telegram, uint16_t *data)
{
    struct line *line = request->state;
    if (telegram->function == SEDAC_COLLECT_REQUESTS)
        return modules_collect(&sedac->modules, sedac->crates, data);
    if (!(sedac->crates >> telegram->address / SEDAC_SUBADDRESSES & 1))
        return false;
    *data = telegram->data;
    if (telegram->function == SEDAC_WRITE)
        return modules_write(&sedac->modules, telegram->address, telegram->data, request->peer);
    if (telegram->function == SEDAC_READ) {
        *data = read_word(sedac, line, telegram->address);
        return true;
    }
    for (uint32_t i = 0; i < CHANNEL_WORDS; i++)
        line->latched_until[MONITOR_RECORD + i] = 0;
    return modules_switch(&sedac->modules, telegram->address);
}

static enum stream_result serve(void *context, struct stream_request *request)
{
    struct sedac *sedac = context;
    struct line *line = request->state;
    struct sedac_telegram telegram;
    enum sedac_scan found = sedac_scan(&line->receiver, request->bytes, request->length,
                                       request->silent, &telegram, &request->used);
    if (found == SEDAC_NEED_MORE || found == SEDAC_FRAGMENT)
        return found == SEDAC_FRAGMENT ? STREAM_DAMAGED : STREAM_NONE;
    uint16_t data = 0;
    bool response = found == SEDAC_INTACT && execute(sedac, request, &telegram, &data);
    sedac_encode_reply(response, data, request->reply);
    request->reply_length = SEDAC_REPLY_BYTES;
    if (found == SEDAC_DAMAGED)
        return STREAM_DAMAGED;
    if (telegram.common_pulse)
        modules_pulse(&sedac->modules);
    return response || telegram.function == SEDAC_COLLECT_REQUESTS ? STREAM_SERVED : STREAM_REFUSED;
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
    feed_free(((struct sedac *)adapter)->modules.feed);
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
