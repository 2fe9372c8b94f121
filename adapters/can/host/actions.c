/* The actions scan, get, read, write and dump. */
#include <fnmatch.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "adapters/can/frame_text.h"
#include "adapters/can/host/host.h"
#include "gateway/base/text.h"
#include "gateway/config/channel.h"
#include "proto/bytes.h"
#include "proto/status.h"

/* After a broadcast's first reply, this much silence means that all have answered. */
#define LAST_REPLY_TIME (300 * MILLISECOND)

bool can_parse_integer(const char *text, uint32_t min, uint32_t max, uint32_t *value)
{
    double number;
    if (!parse_number(text, min, max, &number) || number != floor(number))
        return false;
    *value = (uint32_t)number;
    return true;
}

void can_print_bytes(const uint8_t *bytes, size_t count)
{
    for (size_t i = 0; i < count; i++)
        printf(i ? " %02X" : "%02X", bytes[i]);
    putchar('\n');
}

/* `replies` is by node, and of length 0 for one that kept silent. */
static bool ask_all(struct can_host *host, enum hlp_command command, const uint8_t *data,
                    unsigned length, struct can_message replies[HLP_BROADCAST + 1])
{
    memset(replies, 0, (HLP_BROADCAST + 1) * sizeof *replies);
    host->target.node = HLP_BROADCAST;
    if (!can_host_request(host, command, data, length))
        return false;
    struct can_message reply;
    enum can_receive_result received;
    bool any = false;
    for (nanos deadline = clock_now() + host->timeout;
         (received = can_host_await(host, data, length, &reply, deadline)) == RECEIVE_OK;) {
        struct hlp_route route;
        hlp_decode_route(&reply, &route);
        if (!replies[route.node].length)
            deadline = clock_now() + LAST_REPLY_TIME;
        replies[route.node] = reply;
        any = true;
    }
    if (received == RECEIVE_TIMEOUT && !any)
        failure("no node answers; check the bus, and its bit rate");
    return received == RECEIVE_TIMEOUT && any;
}

static void print_node(unsigned node, const struct can_message *state,
                       const struct can_message *serial)
{
    printf("0x%02X ", node);
    if (serial->length != CAN_MESSAGE_BYTES || state->length != 2 ||
        memcmp(serial->data + 1, HLP_MAKER, strlen(HLP_MAKER)) != 0) {
        printf("other status ");
        can_print_bytes(state->data + 1, state->length - 1U);
        return;
    }
    unsigned role = serial->data[4];
    printf("lwgate %s", hlp_role_name(role));
    if (role == ROLE_DRIVER)
        printf(" %u", serial->data[5]);
    if (role == ROLE_SOCKET)
        printf(" %u", node - HLP_FIRST_BOARD + 1);
    printf(" %s\n", driver_state_name((enum driver_state)state->data[1]));
}

int can_scan(struct can_call *call)
{
    struct can_host *host = &call->host;
    struct can_message states[HLP_BROADCAST + 1], serials[HLP_BROADCAST + 1];
    if (!can_host_connect(host) || !ask_all(host, HLP_READ, &(uint8_t){HLP_STATE}, 1, states))
        return EXIT_FAILED;
    bool complete = ask_all(host, HLP_READ, &(uint8_t){HLP_SERIAL}, 1, serials);
    for (unsigned node = 1; node < HLP_BROADCAST; node++)
        if (states[node].length)
            print_node(node, &states[node], &serials[node]);
    return complete ? EXIT_OK : EXIT_FAILED;
}

struct selection {
    uint16_t *numbers;
    size_t count;
};

static void select_number(struct selection *selection, uint32_t number)
{
    enum { GROWTH = 1024 };
    if (selection->count % GROWTH == 0)
        selection->numbers =
            xrealloc(selection->numbers, selection->count + GROWTH, sizeof(uint16_t));
    selection->numbers[selection->count++] = (uint16_t)number;
}

/* A name goes first, since one may look like a number. */
static bool select_word(struct selection *selection, const struct config *config, const char *word)
{
    size_t before = selection->count;
    uint32_t number;
    for (number = 0; config && number < config->channel_span; number++) {
        const struct channel_config *channel = config_channel(config, number);
        if (channel && fnmatch(word, channel->name, 0) == 0)
            select_number(selection, number);
    }
    if (selection->count == before && can_parse_integer(word, 0, UINT16_MAX, &number))
        select_number(selection, number);
    return selection->count > before;
}

/* A simulated reading is good like any other. */
static bool warn_of_simulation(struct can_host *host)
{
    struct can_message reply;
    if (!can_host_read(host, HLP_HEALTH, CAN_MESSAGE_BYTES, &reply))
        return false;
    if (reply.data[1] & HEALTH_SIMULATED)
        fputs("lwgate: the gateway has a simulated driver, whose values are made up\n", stderr);
    return true;
}

static int get_selected(struct can_host *host, const struct selection *selection)
{
    if (!can_host_connect(host) || (host->config && !can_host_check_map(host)))
        return EXIT_FAILED;
    bool all_good = true;
    for (size_t i = 0; i < selection->count; i++) {
        uint8_t request[3] = {HLP_CHANNEL};
        struct can_message reply;
        put_le16(request + 1, selection->numbers[i]);
        if (!can_host_ask(host, HLP_READ, request, sizeof request, &reply))
            return EXIT_FAILED;
        if (reply.length != CAN_MESSAGE_BYTES)
            return failure("node 0x%02X has no channels; give the hub with --node",
                           host->target.node);
        struct hlp_reading reading = hlp_get_read_reply(reply.data);
        const struct channel_config *channel =
            host->config ? config_channel(host->config, reading.channel) : NULL;
        char number[8];
        text_format(number, sizeof number, "%u", reading.channel);
        print_reading(stdout, channel ? channel->name : number, reading.value,
                      channel ? channel->unit : "", quality_name(status_quality(reading.status)));
        all_good &= status_quality(reading.status) == QUALITY_GOOD;
    }
    return warn_of_simulation(host) && all_good ? EXIT_OK : EXIT_FAILED;
}

int can_get(struct can_call *call)
{
    const struct config *config = call->host.config;
    struct selection selection = {0};
    int status = EXIT_OK;
    if (call->host.target.node == HLP_BROADCAST)
        status = usage_error(call->command, "get reads one hub; give its node");
    else if (!call->word_count && !select_word(&selection, config, "*"))
        status = usage_error(call->command, "get needs a channel's number, or -c FILE");
    for (int i = 0; i < call->word_count && status == EXIT_OK; i++)
        if (!select_word(&selection, config, call->words[i]))
            status = usage_error(call->command, "no channel is '%s'; give a number, or %s",
                                 call->words[i],
                                 config ? "a name that `lwgate check` lists" : "-c FILE for names");
    if (status == EXIT_OK)
        status = get_selected(&call->host, &selection);
    free(selection.numbers);
    return status;
}

/* Takes "60 01 00", "600100" and "0x60 1 0" alike. Returns the length, or 0. */
static unsigned parse_bytes(const struct can_call *call, uint8_t data[CAN_MESSAGE_BYTES])
{
    unsigned length = 0;
    for (int i = 0; i < call->word_count; i++) {
        const char *word = call->words[i] + (strncasecmp(call->words[i], "0x", 2) == 0 ? 2 : 0);
        size_t digits = strspn(word, "0123456789abcdefABCDEF");
        if (!digits || word[digits] || (digits > 2 && (digits % 2 || word != call->words[i])))
            return 0;
        for (size_t at = 0; at < digits; at += 2) {
            if (length == CAN_MESSAGE_BYTES)
                return 0;
            data[length++] = (uint8_t)strtoul((char[]){word[at], word[at + 1], '\0'}, NULL, 16);
        }
    }
    return length;
}

static int print_reply(enum hlp_command command, unsigned node, const struct can_message *reply)
{
    can_print_bytes(reply->data, reply->length);
    if (reply->length == 1)
        return failure("node 0x%02X cannot serve this request; check its address and length, and "
                       "the gateway's `access`",
                       node);
    if (command == HLP_WRITE && reply->data[1] == hlp_status_of(RESULT_PENDING))
        return failure("node 0x%02X says: pending; `lwgate can read 61` tells how it ends", node);
    if (command == HLP_WRITE && reply->data[1] != HLP_OK)
        return failure("node 0x%02X says: %s", node, hlp_status_name(reply->data[1]));
    return EXIT_OK;
}

static int exchange(struct can_call *call, enum hlp_command command)
{
    struct can_host *host = &call->host;
    struct can_message replies[HLP_BROADCAST + 1];
    uint8_t data[CAN_MESSAGE_BYTES];
    unsigned length = parse_bytes(call, data);
    if (!length)
        return usage_error(call->command, "give 1 to 8 bytes in hexadecimal, such as 60 01 00");
    if (!can_host_connect(host))
        return EXIT_FAILED;
    if (host->target.node != HLP_BROADCAST)
        return can_host_ask(host, command, data, length, replies)
                   ? print_reply(command, host->target.node, replies)
                   : EXIT_FAILED;

    int status = ask_all(host, command, data, length, replies) ? EXIT_OK : EXIT_FAILED;
    for (unsigned node = 1; node < HLP_BROADCAST; node++) {
        if (replies[node].length) {
            printf("0x%02X: ", node);
            status |= print_reply(command, node, &replies[node]);
        }
    }
    return status;
}

int can_read(struct can_call *call)
{
    return exchange(call, HLP_READ);
}

int can_write(struct can_call *call)
{
    return exchange(call, HLP_WRITE);
}

/* The configuration's names apply only to frames of its own hub. */
static const struct config *names_for(const struct can_host *host,
                                      const struct can_message *message)
{
    struct hlp_route route;
    hlp_decode_route(message, &route);
    return route.node == host->target.node && !route.via ? host->config : NULL;
}

int can_dump(struct can_call *call)
{
    if (!can_host_connect(&call->host))
        return EXIT_FAILED;
    for (uint32_t done = 0; !call->count || done < call->count;) {
        struct can_message message;
        enum can_receive_result received = can_host_receive(&call->host, &message, NEVER);
        if (received == RECEIVE_FAILED)
            return EXIT_FAILED;
        if (received == RECEIVE_TIMEOUT)
            continue;
        char text[CAN_FRAME_TEXT_SIZE], clock[16];
        nanos now = clock_unix();
        struct tm local;
        strftime(clock, sizeof clock, "%T", localtime_r(&(time_t){(time_t)(now / SECOND)}, &local));
        can_frame_text(&message, names_for(&call->host, &message), text);
        printf("%s.%03d %s\n", clock, (int)(now % SECOND / MILLISECOND), text);
        if (fflush(stdout) != 0)
            return EXIT_FAILED;
        done++;
    }
    return EXIT_OK;
}
