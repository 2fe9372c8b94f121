/* job: sends an operation as a block, waits for it, and pages its result back. */
#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>

#include "adapters/can/host/host.h"
#include "gateway/config/instrument.h"
#include "proto/bytes.h"

#define MAX_OPERATION (120 * SECOND)

enum { POLL_MS = 20, BYTES_PER_FRAME = CAN_MESSAGE_BYTES - 1, BYTES_PER_LINE = 16 };

enum slot { TARGET, SOCKET, BRANCH, JOB, TYPE, ELEMENT, VALUE, DELAY, COUNT, FLAGS, SETTLE, SLOTS };

static const struct field {
    const char *name;
    enum slot slot;
    uint32_t max;
} fields[] = {
    {"driver", TARGET, UINT16_MAX}, {"instrument", TARGET, UINT16_MAX},
    {"socket", SOCKET, 15},         {"branch", BRANCH, 15},
    {"job", JOB, UINT16_MAX},       {"register", JOB, UINT16_MAX},
    {"type", TYPE, UINT8_MAX},      {"element", ELEMENT, UINT8_MAX},
    {"command", VALUE, UINT16_MAX}, {"value", VALUE, UINT16_MAX},
    {"delay", DELAY, UINT32_MAX},   {"address", DELAY, UINT32_MAX},
    {"count", COUNT, UINT32_MAX},   {"flags", FLAGS, UINT16_MAX},
    {"settle", SETTLE, UINT16_MAX},
};

static bool parse_value(const struct config *config, const struct field *field, const char *text,
                        uint32_t *value)
{
    const struct driver_config *driver = NULL;
    const struct source_config *instrument = NULL;
    if (config && strcmp(field->name, "driver") == 0)
        driver = config_find_driver(config, text);
    if (config && strcmp(field->name, "instrument") == 0)
        instrument = config_find_source(config, text);
    if (driver || instrument)
        *value = driver ? driver->number : instrument->number;
    else if (field->slot == VALUE && (strcmp(text, "on") == 0 || strcmp(text, "off") == 0))
        *value = strcmp(text, "on") == 0 ? OPERATION_ON : OPERATION_OFF;
    else
        return can_parse_integer(text, 0, field->max, value);
    return true;
}

static int parse_field(const struct can_call *call, const char *word, uint32_t slots[SLOTS])
{
    const struct config *config = call->host.config;
    size_t length = strcspn(word, "=");
    for (const struct field *field = fields; field < fields + ARRAY_LEN(fields); field++) {
        if (!word[length] || strncmp(word, field->name, length) != 0 || field->name[length])
            continue;
        if (parse_value(config, field, word + length + 1, &slots[field->slot]))
            return EXIT_OK;
        return usage_error(call->command, "%s takes a number from 0 to %u%s, not '%s'", field->name,
                           field->max, field->slot == TARGET ? " or, with -c, a name" : "",
                           word + length + 1);
    }
    return usage_error(call->command, "'%s' is neither an operation nor FIELD=NUMBER", word);
}

static int parse_operation(const struct can_call *call, struct operation *operation)
{
    uint32_t slots[SLOTS] = {[BRANCH] = 1};
    unsigned kind = OPERATION_LAST;
    if (!call->word_count)
        return usage_error(call->command,
                           "job needs an operation or fields, such as socket=1 job=9");
    while (kind > 0 && strcmp(call->words[0], operation_name(kind)) != 0)
        kind--;
    for (int i = kind ? 1 : 0; i < call->word_count; i++)
        if (parse_field(call, call->words[i], slots) != EXIT_OK)
            return EXIT_USAGE;
    *operation = (struct operation){
        .kind = (uint16_t)(kind ? kind : OPERATION_JOB),
        .target = (uint16_t)slots[TARGET],
        .device = (uint16_t)(slots[SOCKET] ? slots[SOCKET] * 16 + slots[BRANCH] : 0),
        .job = (uint16_t)slots[JOB],
        .type = (uint8_t)slots[TYPE],
        .element = (uint8_t)slots[ELEMENT],
        .value = (uint16_t)slots[VALUE],
        .delay = slots[DELAY],
        .count = slots[COUNT],
        .flags = (uint16_t)slots[FLAGS],
        .settle_ms = (uint16_t)slots[SETTLE],
    };
    return EXIT_OK;
}

static bool write_piece(struct can_host *host, uint8_t address, const uint8_t *bytes,
                        unsigned count, struct can_message *reply)
{
    uint8_t data[CAN_MESSAGE_BYTES] = {address};
    memcpy(data + 1, bytes, count);
    if (!can_host_ask(host, HLP_WRITE, data, count + 1, reply))
        return false;
    if (reply->length >= 2 && reply->data[1] == HLP_OK)
        return true;
    failure("node 0x%02X refused the block: %s; give the hub with --node", host->target.node,
            hlp_status_name(reply->length >= 2 ? reply->data[1] : HLP_INVALID));
    return false;
}

static bool send_block(struct can_host *host, const struct operation *operation)
{
    uint8_t block[HLP_OPERATION_BYTES];
    struct can_message reply;
    hlp_put_operation(block, operation);
    for (unsigned at = 0; at < sizeof block; at += BYTES_PER_FRAME)
        if (!write_piece(host, at ? HLP_BLOCK_DATA : HLP_BLOCK_START, block + at,
                         MIN(BYTES_PER_FRAME, HLP_OPERATION_BYTES - at), &reply))
            return false;
    if (!write_piece(host, HLP_BLOCK_END, block, 0, &reply))
        return false;
    if (reply.length == CAN_MESSAGE_BYTES && get_le16(reply.data + 2) == sizeof block &&
        get_le32(reply.data + 4) == hlp_sum(block, sizeof block))
        return true;
    failure("the block arrived changed, so it was not run; see that no other host is commanding");
    return false;
}

struct job_result {
    enum result_code code;
    uint32_t length;
};

static bool read_outcome(struct can_host *host, struct job_result *outcome)
{
    struct can_message reply;
    if (!can_host_read(host, HLP_OUTCOME, 6, &reply))
        return false;
    *outcome = (struct job_result){(enum result_code)reply.data[1], get_le32(reply.data + 2)};
    return true;
}

static bool run_block(struct can_host *host, struct job_result *outcome)
{
    struct can_message reply;
    if (!can_host_ask(host, HLP_WRITE, &(uint8_t){HLP_OPERATE}, 1, &reply))
        return false;
    uint8_t status = reply.length == 2 ? reply.data[1] : HLP_INVALID;
    /* If it never ran, READ 61 would give the result of some other operation. */
    if (status == hlp_status_of(RESULT_BUSY) || (status != HLP_OK && status < HLP_RESULT_BASE)) {
        failure("the operation was not run: %s", hlp_status_name(status));
        return false;
    }
    for (nanos deadline = clock_now() + MAX_OPERATION; read_outcome(host, outcome);) {
        if (outcome->code != RESULT_PENDING || clock_now() > deadline)
            return true;
        poll(NULL, 0, POLL_MS);
    }
    return false;
}

static bool page_result(struct can_host *host, struct job_result outcome, uint8_t *bytes)
{
    bool whole = outcome.length <= OPERATION_MAX_RESULT;
    for (uint32_t at = 0; whole && at < outcome.length; at += BYTES_PER_FRAME) {
        uint8_t request[4];
        struct can_message reply;
        put_le32(request, at << 8 | HLP_RESULT);
        if (!can_host_ask(host, HLP_READ, request, sizeof request, &reply))
            return false;
        whole = reply.length - 1U == MIN(BYTES_PER_FRAME, outcome.length - at);
        if (whole)
            memcpy(bytes + at, reply.data + 1, reply.length - 1U);
    }
    struct job_result after;
    if (!read_outcome(host, &after))
        return false;
    if (whole && after.code == outcome.code && after.length == outcome.length)
        return true;
    failure("the result changed while it was read; see that no other host is commanding");
    return false;
}

static int put_result(const char *path, const uint8_t *bytes, size_t length)
{
    if (!path) {
        for (size_t at = 0; at < length; at += BYTES_PER_LINE)
            can_print_bytes(bytes + at, MIN(BYTES_PER_LINE, length - at));
        return EXIT_OK;
    }
    FILE *file = fopen(path, "wb");
    bool written = file && fwrite(bytes, 1, length, file) == length;
    if ((file && fclose(file) != 0) || !written)
        return failure("cannot write %s: %s", path, strerror(errno));
    return EXIT_OK;
}

static const char *remedy_for(enum result_code code)
{
    if (code == RESULT_NOT_ALLOWED)
        return "raise `access` in the gateway's [can] section";
    if (code == RESULT_BAD_REQUEST)
        return "check its fields";
    if (code == RESULT_NOT_GOOD)
        return "`lwgate can get` shows the channels' quality";
    return "its effect is unknown, so see the gateway's log";
}

int can_job(struct can_call *call)
{
    struct can_host *host = &call->host;
    struct operation operation = {0};
    struct job_result outcome;
    if (host->target.node == HLP_BROADCAST)
        return usage_error(call->command, "job commands one hub; give its node");
    if (parse_operation(call, &operation) != EXIT_OK)
        return EXIT_USAGE;
    if (!can_host_connect(host) || (host->config && !can_host_check_map(host)) ||
        !send_block(host, &operation) || !run_block(host, &outcome))
        return EXIT_FAILED;

    int status = EXIT_OK;
    if (outcome.code == RESULT_DONE || outcome.length) {
        uint8_t *bytes = xcalloc(OPERATION_MAX_RESULT, 1);
        status = page_result(host, outcome, bytes) ? put_result(call->output, bytes, outcome.length)
                                                   : EXIT_FAILED;
        free(bytes);
    }
    if (outcome.code == RESULT_DONE)
        return status;
    return failure("%s: %s; %s", operation_name(operation.kind), result_name(outcome.code),
                   remedy_for(outcome.code));
}
