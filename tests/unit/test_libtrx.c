/* libtrx through its public header. The test is the far end of the line. */
#include "tests/unit/unit.h"

#include <errno.h>
#include <lwgate/trx.h>
#include <poll.h>
#include <pthread.h>
#include <unistd.h>

#include "gateway/base/clock.h"
#include "gateway/base/net.h"
#include "proto/trx.h"

enum { CHANNEL = 3, AT_REST = TRX_CARRIER | TRX_TXFE | TRX_RXFE };

static int listening, far_end;
static trx *channel;

static void offer_a_port(void)
{
    struct endpoint at;
    endpoint_from_host(&at, "127.0.0.1", 0);
    listening = socket(AF_INET, SOCK_STREAM, 0);
    assert_true(listening >= 0);
    assert_return_code(bind(listening, &at.address.any, at.length), errno);
    struct endpoint bound = at;
    assert_return_code(getsockname(listening, &bound.address.any, &bound.length), errno);
    endpoint_from_address(&at, &bound.address.any, bound.length);
    setenv("LWGATE_TRX3", at.text, 1);
}

static void *echo_the_training_frame(void *unused)
{
    uint8_t bytes[6];
    far_end = accept(listening, NULL, NULL);
    socket_tune(far_end, 60);
    if (recv(far_end, bytes, sizeof bytes, MSG_WAITALL) == sizeof bytes)
        send(far_end, bytes, sizeof bytes, 0);
    return NULL;
}

static int open_link(void **state)
{
    pthread_t thread;
    offer_a_port();
    listen(listening, 1);
    pthread_create(&thread, NULL, echo_the_training_frame, NULL);
    channel = trx_open(CHANNEL);
    pthread_join(thread, NULL);
    return !channel;
}

static int close_link(void **state)
{
    trx_close(CHANNEL);
    close(far_end);
    return close(listening);
}

static void await_bits(int mask, int wanted)
{
    for (nanos deadline = clock_now() + 10 * SECOND; (getstat(channel) & mask) != wanted;) {
        assert_true(clock_now() < deadline);
        usleep(1000);
    }
}

static void expect_frame(const uint16_t *words, size_t count)
{
    uint8_t expected[TRX_FRAME_BYTES], got[TRX_FRAME_BYTES];
    size_t length = trx_send_frame(words, count, expected);
    assert_int_equal(recv(far_end, got, length, MSG_WAITALL), length);
    assert_memory_equal(got, expected, length);
}

static void enter_loopback(int bits)
{
    putstat(channel, TRX_LB);
    putd(channel, 1, &(unsigned short){0});
    putstat(channel, TRX_LB | bits);
}

static void expect_failure(int n, int error)
{
    assert_null(trx_open(n));
    assert_int_equal(errno, error);
}

static void open_names_its_failures(void **state)
{
    unsetenv("LWGATE_TRX3");
    expect_failure(-1, ENODEV);
    expect_failure(TRX_CHANNELS, ENODEV);
    expect_failure(CHANNEL, ENODEV);
    setenv("LWGATE_TRX3", "127.0.0.1", 1);
    expect_failure(CHANNEL, EINVAL);
    offer_a_port();
    expect_failure(CHANNEL, ECONNREFUSED);
    listen(listening, 1);
    expect_failure(CHANNEL, ETIMEDOUT);
    trx_close(CHANNEL);
    close(listening);
}

static void words_wait_for_txb_and_leave_as_one_frame(void **state)
{
    expect_failure(CHANNEL, EBUSY);
    putstat(channel, TRX_TXB);
    assert_int_equal(getstat(channel), AT_REST);
    trx_putw(channel, 9);
    putstat(channel, TRX_TXFC);
    trx_putw(channel, 1);
    trx_putw(channel, 2);
    assert_int_equal(getstat(channel), AT_REST & ~TRX_TXFE);
    putstat(channel, TRX_TXB);
    expect_frame((const uint16_t[]){1, 2}, 2);
    assert_int_equal(getstat(channel), AT_REST);
}

static void words_added_while_sending_join_the_frame(void **state)
{
    unsigned short words[TRX_FIFO_WORDS] = {0};
    int frames = 0;
    for (; !(getstat(channel) & TRX_TXB); frames++)
        putd(channel, TRX_FIFO_WORDS, words);
    putd(channel, 1, &(unsigned short){5});
    trx_putw(channel, 6);
    for (; frames > 1; frames--)
        expect_frame(words, TRX_FIFO_WORDS);
    await_bits(TRX_TXB, 0);
    expect_frame(words, TRX_FIFO_WORDS);
    expect_frame((const uint16_t[]){5, 6}, 2);
}

static void a_frame_is_ready_when_it_has_ended(void **state)
{
    uint8_t bytes[TRX_FRAME_BYTES];
    size_t length = trx_send_frame((const uint16_t[]){7, 8}, 2, bytes);
    send(far_end, bytes, length - 3, 0);
    await_bits(TRX_RXB | TRX_RXFE, TRX_RXB);
    assert_false(trx_rdy(channel));
    send(far_end, bytes + length - 3, 3, 0);
    await_bits(TRX_RXB, 0);
    assert_true(trx_rdy(channel));
    int word;
    assert_true(trx_getw(channel, &word) == 1 && word == 7);
    assert_true(trx_getw(channel, &word) == 1 && word == 8);
    word = 0;
    assert_true(trx_getw(channel, &word) == 0 && word == 8);

    send(far_end, bytes, length - 3, 0);
    shutdown(far_end, SHUT_RDWR);
    await_bits(TRX_CARRIER, 0);
    putd(channel, 1, &(unsigned short){1});
    assert_int_equal(getstat(channel), TRX_RXERR | TRX_TXFE);
}

static void loopback_trains_anew_and_leaves_the_line_alone(void **state)
{
    unsigned short words[TRX_FIFO_WORDS] = {1, 2, 3};
    uint8_t bytes[TRX_FRAME_BYTES];
    putstat(channel, TRX_LB);
    send(far_end, bytes, trx_send_frame(words, 3, bytes), 0);
    putd(channel, 3, words);
    assert_true(getd(channel, words) == 2 && words[0] == 2 && words[1] == 3);
    assert_int_equal(poll(&(struct pollfd){far_end, POLLIN, 0}, 1, 50), 0);
    assert_int_equal(getstat(channel), AT_REST | TRX_LB);

    putstat(channel, 0);
    send(far_end, bytes, trx_send_frame(words, 2, bytes), 0);
    await_bits(TRX_RXB | TRX_RXFE, 0);
    assert_true(getd(channel, words) == 1 && words[0] == 3);
}

static void each_fifo_holds_256_words(void **state)
{
    unsigned short words[TRX_FIFO_WORDS];
    enter_loopback(0);
    for (unsigned short i = 0; i < 300; i++)
        trx_putw(channel, i);
    assert_int_equal(getstat(channel), TRX_LB | TRX_CARRIER | TRX_TXFF | TRX_RXFE);
    putstat(channel, TRX_LB | TRX_TXB);
    putd(channel, 1, &(unsigned short){999});
    assert_int_equal(getstat(channel), TRX_LB | TRX_CARRIER | TRX_TXFE | TRX_RXFF);
    assert_true(getd(channel, words) == 256 && words[0] == 0 && words[255] == 255);
    putd(channel, 9, words);
    putstat(channel, TRX_LB | TRX_RXFC);
    assert_int_equal(getd(channel, words), 0);
}

static void wrong_parity_drops_the_frame(void **state)
{
    unsigned short words[TRX_FIFO_WORDS] = {1, 2};
    enter_loopback(TRX_RXERR);
    assert_int_equal(getstat(channel), AT_REST | TRX_LB);
    putd(channel, 2, words);
    assert_int_equal(getstat(channel), AT_REST | TRX_LB | TRX_RXERR);
    putstat(channel, TRX_LB);
    assert_int_equal(getstat(channel), AT_REST | TRX_LB);
    putd(channel, 2, words);
    assert_int_equal(getd(channel, words), 2);
}

static void interrupts_follow_their_enables(void **state)
{
    enum { ENABLES = TRX_TXIE | TRX_RXIE, PENDING = TRX_TXI | TRX_RXI };
    enter_loopback(0);
    assert_int_equal(getstat(channel) & PENDING, 0);
    putstat(channel, TRX_LB | ENABLES);
    assert_int_equal(getstat(channel) & PENDING, PENDING);
    trx_putw(channel, 1);
    assert_int_equal(getstat(channel) & PENDING, TRX_RXI);
    trx_getw(channel, &(int){0});
    assert_int_equal(getstat(channel) & PENDING, 0);
    putstat(channel, TRX_LB | ENABLES | TRX_TXB);
    putstat(channel, TRX_LB | TRX_TXIE);
    putstat(channel, TRX_LB | ENABLES);
    assert_int_equal(getstat(channel) & PENDING, TRX_TXI);

    trx_putw(channel, 1);
    putstat(channel, TRX_MR | TRX_LB | ENABLES);
    assert_int_equal(getstat(channel), AT_REST);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(open_names_its_failures),
        cmocka_unit_test_setup_teardown(words_wait_for_txb_and_leave_as_one_frame, open_link,
                                        close_link),
        cmocka_unit_test_setup_teardown(words_added_while_sending_join_the_frame, open_link,
                                        close_link),
        cmocka_unit_test_setup_teardown(a_frame_is_ready_when_it_has_ended, open_link, close_link),
        cmocka_unit_test_setup_teardown(loopback_trains_anew_and_leaves_the_line_alone, open_link,
                                        close_link),
        cmocka_unit_test_setup_teardown(each_fifo_holds_256_words, open_link, close_link),
        cmocka_unit_test_setup_teardown(wrong_parity_drops_the_frame, open_link, close_link),
        cmocka_unit_test_setup_teardown(interrupts_follow_their_enables, open_link, close_link),
    };
    return RUN_TESTS(tests);
}
