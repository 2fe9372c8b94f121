/* Channel Access sessions on a whole gateway, under seeded runs of requests, reloads and time. */
#include <unistd.h>

#include "adapters/epics/puts.h"
#include "adapters/epics/session.h"
#include "proto/bytes.h"
#include "tests/unit/running.h"

#define INSTRUMENT(name, type, socket, keys) \
    "[instrument " name "]\ndriver = d\ntype = " type "\nsocket = " socket "\n" keys "\n"
#define HARDWARE                                                                                 \
    DRIVER HEAD "[device inputs]\ndriver = d\nsocket = 2\nmodel = A2057\nvalues = 3+sine(1 1)\n" \
                "[device eye]\ndriver = d\nsocket = 5\nmodel = A2048\n"
#define IO INSTRUMENT("io", "voltmeter", "2", "period = 200ms")
#define CAMERA INSTRUMENT("cam", "camera", "5", "period = manual")

static const char *const sites[] = {
    HARDWARE RTD IO CAMERA,
    HARDWARE CAMERA IO "alarm_high = 3\n" RTD,
    HARDWARE RTD "unit = K\n" INSTRUMENT("cam", "camera", "5", "period = manual\nsensor = TC237"),
};

static const char *const names[] = {"rtd:1",       "io:1",       "io:1.SEVR", "io:1:QUALITY",
                                    "io:out",      "io:ACQUIRE", "io:BUSY",   "rtd:1.EGU$",
                                    "cam:ACQUIRE", "cam:IMAGE",  "HEARTBEAT", "d:STATE"};

enum { NAMES = ARRAY_LEN(names), TIME_CHAR = CA_WITH_TIME + CA_CHAR };

struct name {
    bool open, subscribed;
    uint32_t server_id, puts;
    uint64_t time; /* of the last update */
};

/* A name's place in `names` is also the id of the client's channel, subscription and puts. */
struct client {
    struct epics_session *session;
    struct reply_queue *replies;
    struct timer *wake;
    int ends[2];
    struct name names[NAMES];
    size_t length;
    uint8_t input[1 << 20];
};

static struct running gateway;
static struct epics_server server;
static struct client clients[2];
static size_t seen[CA_COMMAND_COUNT];

static void check_update(struct client *client, const struct ca_message *update)
{
    assert_true(client->names[update->p2].subscribed);
    client->names[update->p2].subscribed = update->size;
    if (!update->size)
        return;
    uint64_t time = (uint64_t)get_be32(update->payload + 4) << 32 | get_be32(update->payload + 8);
    assert_true(time > client->names[update->p2].time);
    client->names[update->p2].time = time;
}

static void check_message(struct client *client, const struct ca_message *message)
{
    assert_true(message->command < CA_COMMAND_COUNT);
    seen[message->command]++;
    if (message->command == CA_CREATE) {
        client->names[message->p1].open = true;
        client->names[message->p1].server_id = message->p2;
    } else if (message->command == CA_DISCONNECT) {
        memset(&client->names[message->p1], 0, sizeof client->names[0]);
    } else if (message->command == CA_SUBSCRIBE) {
        check_update(client, message);
    } else if (message->command == CA_WRITE_NOTIFY) {
        assert_true(client->names[message->p2].puts-- > 0);
    }
}

static void take_replies(struct client *client)
{
    while (!replies_are_sent(client->replies)) {
        assert_true(replies_send(client->replies, client->ends[0]));
        ssize_t got = read(client->ends[1], client->input + client->length,
                           sizeof client->input - client->length);
        assert_true(got > 0);
        client->length += (size_t)got;
    }
    struct ca_message message;
    size_t at = 0;
    for (size_t used; at < client->length; at += used) {
        assert_int_equal(
            ca_scan(client->input + at, client->length - at, SIZE_MAX, &message, &used),
            CA_MESSAGE);
        check_message(client, &message);
    }
    client->length = 0;
}

/* Until the session has nothing more to say. */
static void converse(struct client *client, const uint8_t *request, size_t length)
{
    for (enum epics_session_state state = EPICS_BLOCKED; state != EPICS_IDLE;) {
        size_t used;
        state = epics_session_work(client->session, request, length, &used);
        assert_int_not_equal(state, EPICS_OVER);
        request += used;
        length -= used;
        take_replies(client);
    }
}

static void ask(struct client *client, struct ca_message request, const void *payload, size_t size)
{
    uint8_t bytes[CA_LARGE_HEADER + CA_STRING_SIZE] = {0};
    request.size = (uint32_t)ca_padded(size);
    size_t header = ca_put_header(bytes, &request);
    memcpy(bytes + header, payload, size);
    converse(client, bytes, header + request.size);
}

static void do_something(struct client *client, uint32_t id, uint32_t choice)
{
    struct name *name = &client->names[id];
    struct ca_message request = {CA_READ, TIME_CHAR, .p1 = name->server_id, .p2 = id};
    uint8_t number = (uint8_t)(choice >> 8) % 18, mask[16] = {[13] = 1 + number % 15};
    if (!name->open) {
        ask(client, (struct ca_message){CA_CREATE, .p1 = id}, names[id], strlen(names[id]) + 1);
    } else if (!name->subscribed || choice % 8 == 0) {
        request.command = name->subscribed ? CA_CANCEL : CA_SUBSCRIBE;
        name->time = name->subscribed ? name->time : 0;
        name->subscribed = true;
        ask(client, request, mask, sizeof mask);
    } else if (choice % 8 < 6) {
        request = (struct ca_message){choice % 8 < 3 ? CA_WRITE_NOTIFY : CA_WRITE, CA_CHAR, 1,
                                      .p1 = name->server_id, .p2 = id};
        name->puts += request.command == CA_WRITE_NOTIFY;
        ask(client, request, &number, 1);
    } else if (choice % 8 == 6) {
        ask(client, request, "", 0);
    } else {
        request.command =
            (uint16_t[]){CA_EVENTS_OFF, CA_EVENTS_ON, CA_EVENTS_ON, CA_CLEAR}[number % 4];
        ask(client, request, "", 0);
        if (request.command == CA_CLEAR)
            memset(name, 0, sizeof *name);
    }
}

/* The clients are slow: they read their messages only when they next ask. */
static void stay_asleep(void *context)
{
}

static void arrive(struct client *client)
{
    memset(client->names, 0, sizeof client->names);
    assert_int_equal(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, client->ends), 0);
    client->replies = replies_new();
    client->wake = timer_new(gateway.loop, stay_asleep, NULL);
    client->session = epics_session_new(&server, client->replies, "test", client->wake);
}

static void leave(struct client *client)
{
    epics_session_free(client->session);
    replies_free(client->replies);
    timer_free(client->wake);
    close(client->ends[0]);
    close(client->ends[1]);
}

static void on_reconfigured(void *context)
{
    pv_table_follow_reload(server.pvs);
    for (size_t i = 0; i < ARRAY_LEN(clients); i++) {
        epics_session_follow_reload(clients[i].session);
        take_replies(&clients[i]);
    }
}

static void take_a_turn(struct client *client, uint32_t *seed)
{
    uint32_t chance = next_random(seed) % 400, id = next_random(seed) % NAMES;
    if (chance == 0) {
        leave(client);
        arrive(client);
    } else if (chance < 3) {
        running_reload(&gateway, sites[id % ARRAY_LEN(sites)]);
    } else if (chance < 40) {
        run_for(&gateway, id * 10 * MILLISECOND);
    } else {
        do_something(client, id, next_random(seed));
    }
}

static void times_rise_and_every_put_ends(void **state)
{
    static const struct adapter_config section = {.label = "epics", .access = ACCESS_CONTROL};
    struct observer observer = {.reconfigured = on_reconfigured};
    uint32_t seed = 15;
    gateway = running_start(sites[0]);
    server = (struct epics_server){gateway.engine, &section, pv_table_new(gateway.engine, ""),
                                   .puts = put_table_new(&server)};
    engine_observe(gateway.engine, &observer);
    for (size_t i = 0; i < ARRAY_LEN(clients); i++)
        arrive(&clients[i]);
    for (size_t turn = 0; turn < 4000; turn++)
        take_a_turn(&clients[turn % ARRAY_LEN(clients)], &seed);

    run_for(&gateway, 5 * SECOND);
    for (size_t i = 0; i < ARRAY_LEN(clients); i++) {
        ask(&clients[i], (struct ca_message){.command = CA_EVENTS_ON}, "", 0);
        for (size_t id = 0; id < NAMES; id++)
            assert_int_equal(clients[i].names[id].puts, 0);
        leave(&clients[i]);
    }
    assert_in_range(seen[CA_WRITE_NOTIFY], 50, SIZE_MAX);
    assert_in_range(seen[CA_DISCONNECT], 5, SIZE_MAX);
    assert_in_range(seen[CA_SUBSCRIBE], 400, SIZE_MAX);
    assert_int_equal(server.held, 0);
    engine_unobserve(gateway.engine, &observer);
    put_table_free(server.puts);
    pv_table_free(server.pvs);
    running_stop(&gateway);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(times_rise_and_every_put_ends),
    };
    return RUN_TESTS(tests);
}
