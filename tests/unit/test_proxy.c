/* Sharing a relay with LWDAQ clients, over real sockets in simulated time; and the simulated
 * relay's small input buffer. */
#include <arpa/inet.h>
#include <errno.h>
#include <netinet/tcp.h>
#include <unistd.h>

#include "gateway/base/text.h"
#include "gateway/lwdaq/simulator/simulation.h"
#include "proto/bytes.h"
#include "proto/lwdaq.h"
#include "tests/unit/running.h"

struct shared_relay {
    struct running running;
    struct sockaddr_in address;
};

static struct shared_relay share(const char *keys)
{
    struct shared_relay shared = {.address = {AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)}};
    socklen_t size = sizeof shared.address;
    int probe = socket(AF_INET, SOCK_STREAM, 0);
    assert_int_equal(bind(probe, (struct sockaddr *)&shared.address, size), 0);
    getsockname(probe, (struct sockaddr *)&shared.address, &size);
    close(probe);
    char text[500];
    shared.running = running_start(
        text_format(text, sizeof text, DRIVER "listen = 127.0.0.1:%u\n%s" HEAD RTD "period = 0\n",
                    ntohs(shared.address.sin_port), keys));
    run_for(&shared.running, SECOND);
    return shared;
}

static void send_request(int fd, struct lwdaq_request request)
{
    uint8_t frame[LWDAQ_MAX_REQUEST];
    send(fd, frame, lwdaq_encode(&request, frame), MSG_NOSIGNAL);
}

static int connect_client(const struct shared_relay *shared)
{
    int fd = socket(AF_INET, SOCK_STREAM, 0), on = 1;
    assert_int_equal(connect(fd, (const struct sockaddr *)&shared->address, sizeof shared->address),
                     0);
    setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
    return fd;
}

/* Returns how long the answer took; NEVER if the connection ended, or a minute passed. */
static nanos ask_version(struct running *running, int fd)
{
    uint8_t reply[LWDAQ_OVERHEAD + 4];
    nanos asked = clock_now();
    send_request(fd, (struct lwdaq_request){.id = LWDAQ_VERSION_READ});
    for (ssize_t length = -1; clock_now() < asked + 60 * SECOND;
         run_for(running, 5 * MILLISECOND)) {
        length = recv(fd, reply, sizeof reply, MSG_DONTWAIT);
        if (length >= 0 || errno != EAGAIN)
            return length > 0 ? clock_now() - asked : NEVER;
    }
    return NEVER;
}

static void the_gateway_gets_as_long_as_each_client_took_up_to_a_second(void **state)
{
    struct shared_relay shared = share("");
    uint32_t seed = 3;
    nanos last_turn = 0;
    for (int i = 0; i < 30; i++) {
        int client = connect_client(&shared);
        nanos owed = MIN(last_turn, SECOND);
        assert_in_range(ask_version(&shared.running, client), MAX(owed - 50 * MILLISECOND, 0),
                        owed + 300 * MILLISECOND);
        assert_int_equal(engine_driver(shared.running.engine, 0).state, DRIVER_BUSY);
        last_turn = next_random(&seed) % 2000 * MILLISECOND;
        run_for(&shared.running, last_turn);
        send(client, &(uint8_t){LWDAQ_CLOSE}, 1, 0);
        close(client);
    }
    run_for(&shared.running, SECOND);
    assert_int_equal(quality_of(&shared.running, "rtd.1"), QUALITY_GOOD);
    running_stop(&shared.running);
}

static void a_client_that_never_stops_goes_after_max_turn(void **state)
{
    struct shared_relay shared = share("max_turn = 10min\n");
    int client = connect_client(&shared);
    nanos came = clock_now();
    while (ask_version(&shared.running, client) != NEVER)
        run_for(&shared.running, SECOND);
    assert_in_range(clock_now() - came, 600 * SECOND, 602 * SECOND);
    close(client);
    running_stop(&shared.running);
}

/* Leaves the relay in a poll that nothing satisfies, with that many further requests behind it. */
static int hang(struct running *running, int requests)
{
    int fd = simulation_connect(engine_simulation(running->engine),
                                engine_config(running->engine)->relays[0]);
    send_request(fd, (struct lwdaq_request){.id = LWDAQ_BYTE_POLL, .address = REG_JOB, .value = 9});
    while (requests--)
        send_request(fd, (struct lwdaq_request){.id = LWDAQ_BYTE_WRITE});
    shutdown(fd, SHUT_WR);
    return fd;
}

static void a_hung_relay_misses_a_close_behind_a_full_buffer_but_not_a_reset(void **state)
{
    struct running running = running_start(DRIVER);
    int fits = hang(&running, 1024 / 15);
    run_for(&running, 60 * SECOND);
    assert_int_equal(engine_driver(running.engine, 0).state, DRIVER_UP);
    int overflows = hang(&running, 1024 / 15 + 1);
    run_for(&running, 60 * SECOND);
    assert_int_equal(engine_driver(running.engine, 0).state, DRIVER_DOWN);
    close(overflows);
    run_for(&running, 5 * SECOND);
    assert_int_equal(engine_driver(running.engine, 0).state, DRIVER_UP);
    close(fits);
    running_stop(&running);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_gateway_gets_as_long_as_each_client_took_up_to_a_second),
        cmocka_unit_test(a_client_that_never_stops_goes_after_max_turn),
        cmocka_unit_test(a_hung_relay_misses_a_close_behind_a_full_buffer_but_not_a_reset),
    };
    return RUN_TESTS(tests);
}
