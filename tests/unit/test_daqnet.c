/* libdaqnet against the gateway's writer, with no engine between. */
#include "tests/unit/unit.h"

#include <math.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <sys/mman.h>
#include <sys/wait.h>

#include "tests/unit/planted_segment.h"

static struct planted_segment segment;
static struct daqnet *handle;
static struct daqnet_channel slow, wave;
static struct daqnet_reading reading;
static struct daqnet_block block;

static int set_up(void **state)
{
    planted_open(&segment, 77);
    handle = daqnet_open(segment.name);
    return !handle || daqnet_find(handle, "rtd.1", &slow) || daqnet_find(handle, "wave", &wave);
}

static int tear_down(void **state)
{
    daqnet_close(handle);
    planted_close(&segment);
    return 0;
}

static void assert_read_fails(int result)
{
    assert_int_equal(daqnet_read(handle, &slow, &reading), result);
    assert_true(isnan(reading.value));
    assert_int_equal(reading.status, 0x33);
}

static void channels_are_found_by_either_name(void **state)
{
    struct daqnet_channel by_long, by_short;
    assert_int_equal(daqnet_find(handle, LONG_NAME, &by_long), DAQNET_OK);
    assert_int_equal(strlen(by_long.short_name), 31);
    assert_int_equal(daqnet_find(handle, by_long.short_name, &by_short), DAQNET_OK);
    assert_string_equal(by_short.name, LONG_NAME);
    assert_int_equal(by_short.number, 2);
    assert_int_equal(by_short.driver, 3);
    assert_int_equal(daqnet_find(handle, "rtd", &by_long), DAQNET_NOT_FOUND);
    assert_int_equal(daqnet_channel_at(handle, 3, &by_long), DAQNET_OK);
    assert_int_equal(daqnet_channel_at(handle, 4, &by_long), DAQNET_NOT_FOUND);
    assert_int_equal(daqnet_read(handle, &wave, &reading), DAQNET_NOT_FOUND);
    assert_int_equal(daqnet_read_block(handle, &slow, &block), DAQNET_NOT_FOUND);
}

static void a_short_block_is_padded_and_a_missing_one_is_invalid(void **state)
{
    struct daqnet_channel odd;
    assert_int_equal(daqnet_find(handle, "odd", &odd), DAQNET_OK);
    plant_block(segment.writer, 100);
    assert_int_equal(daqnet_wait_block(handle, 0, NULL), DAQNET_OK);
    assert_int_equal(daqnet_read_block(handle, &odd, &block), DAQNET_OK);
    assert_int_equal(block.status, DAQNET_BLOCK_SHORT | DAQNET_BLOCK_OVER_RANGE);
    assert_memory_equal(block.samples, ((int16_t[]){100, 101, DAQNET_NO_SAMPLE}), 6);

    static const struct fast_block older[2] = {{.slot = 99, .count = 1}, {.slot = 99, .count = 1}};
    writer_put_block(segment.writer, 101, 0, older);
    assert_int_equal(daqnet_wait_block(handle, 0, NULL), DAQNET_OK);
    assert_int_equal(daqnet_read_block(handle, &odd, &block), DAQNET_OK);
    assert_int_equal(block.status, DAQNET_BLOCK_INVALID);
    assert_int_equal(block.samples[0], DAQNET_NO_SAMPLE);
}

static void an_overtaken_reader_is_told(void **state)
{
    uint32_t missed;
    assert_int_equal(daqnet_wait_block(handle, 1, &missed), DAQNET_TIMEOUT);
    for (int slot = 1; slot <= 2; slot++)
        plant_block(segment.writer, slot);
    assert_int_equal(daqnet_wait_block(handle, 0, &missed), DAQNET_OK);
    assert_int_equal(missed, 0);
    assert_int_equal(daqnet_read_block(handle, &wave, &block), DAQNET_OK);
    assert_int_equal(block.slot, 1);

    for (int slot = 3; slot <= 7; slot++)
        plant_block(segment.writer, slot);
    assert_int_equal(daqnet_read_block(handle, &wave, &block), DAQNET_OVERTAKEN);
    assert_int_equal(block.status, DAQNET_BLOCK_INVALID);
    assert_int_equal(daqnet_wait_block(handle, 0, &missed), DAQNET_OK);
    assert_int_equal(missed, 5);
    assert_int_equal(daqnet_read_block(handle, &wave, &block), DAQNET_OK);
    assert_int_equal(block.slot, 7);
}

static void the_cycle_wraps_and_times_survive_2038(void **state)
{
    static const struct fast_block none[2];
    int64_t year_2200 = INT64_C(7258118400);
    writer_put_block(segment.writer, year_2200 * 16 + 3, DAQNET_CYCLES + 4, none);
    const struct daqnet_ipc *unit = &((struct daqnet_header *)segment.file.current.base)->ipc[1];
    assert_int_equal(unit->cycle, 5);
    assert_int_equal(unit->timeSec, year_2200);
    assert_int_equal(unit->timeNsec, 187500000);
}

static void frozen_data_is_not_live(void **state)
{
    struct daqnet_header *header = segment.file.current.base;
    header->pulse.heartbeat = daqnet_coarse_now().heartbeat - DAQNET_HEARTBEAT_LIFE;
    assert_read_fails(DAQNET_FAULT);
    assert_int_equal(daqnet_wait_second(handle, -1), DAQNET_FAULT);
    writer_put_heartbeat(segment.writer, 0);
    assert_int_equal(daqnet_read(handle, &slow, &reading), DAQNET_OK);
}

static void a_channel_of_an_earlier_run_reads_nothing(void **state)
{
    planted_close(&segment);
    assert_read_fails(DAQNET_FAULT);
    planted_open(&segment, 78);
    assert_read_fails(DAQNET_NEW_RUN);
    assert_int_equal(daqnet_wait_block(handle, 0, NULL), DAQNET_NEW_RUN);
    assert_int_equal(daqnet_wait_block(handle, 0, NULL), DAQNET_TIMEOUT);
    assert_read_fails(DAQNET_NEW_RUN);
    assert_int_equal(daqnet_find(handle, "rtd.1", &slow), DAQNET_OK);
    assert_int_equal(daqnet_read(handle, &slow, &reading), DAQNET_OK);
}

static void no_changed_byte_passes_for_a_value(void **state)
{
    plant_block(segment.writer, 5);
    assert_int_equal(daqnet_wait_block(handle, 0, NULL), DAQNET_OK);
    uint8_t *bytes = segment.file.current.base;
    uint32_t seed = 1;
    size_t noticed = 0;
    for (size_t at = sizeof(struct daqnet_header); at < segment.file.current.size; at++) {
        uint8_t original = bytes[at];
        bytes[at] ^= (uint8_t)(next_random(&seed) % 127 * 2 + 2);
        writer_put_heartbeat(segment.writer, 0);
        struct daqnet_channel again;
        int results[] = {daqnet_read(handle, &slow, &reading),
                         daqnet_read_block(handle, &wave, &block),
                         daqnet_channel_at(handle, slow.index, &again)};
        assert_true(results[0] || reading_is_planted(&reading) || reading.status == STALE_STATUS);
        assert_true(results[1] || block_is_planted(&block));
        assert_true(results[2] || memcmp(&again, &slow, sizeof slow) == 0);
        if (results[0] || results[1] || results[2]) {
            assert_false(writer_verify(segment.writer));
            noticed++;
        }
        bytes[at] = original;
    }
    assert_true(noticed > sizeof block.samples);
    assert_true(writer_verify(segment.writer));
}

static void the_quick_sum_equals_the_plain_one(void **state)
{
    uint32_t words[70], seed = 9;
    for (size_t i = 0; i < 70; i++)
        words[i] = next_random(&seed);
    for (size_t size = 0; size <= sizeof words; size += 4)
        assert_int_equal(long_weighted_sum(words, size, 10), weighted_sum(words, size, 10));
}

/* cmocka replaces the SIGBUS handler around each test, so the library's is put back. */
static struct sigaction library_handler;

static void truncation_raises_no_sigbus_but_other_faults_still_do(void **state)
{
    sigaction(SIGBUS, &library_handler, NULL);
    assert_int_equal(ftruncate(segment.file.current.fd, 0), 0);
    assert_read_fails(DAQNET_FAULT);
    plant_reading(segment.writer, 2);
    assert_false(writer_verify(segment.writer));

    /* Large, since qemu-arm reports a fault's address a page too high. */
    size_t size = 1 << 20;
    pid_t child = fork();
    if (child == 0)
        _exit(
            *(volatile char *)mmap(NULL, size, PROT_READ, MAP_SHARED, segment.file.current.fd, 0));
    int status;
    waitpid(child, &status, 0);
    assert_true(WIFSIGNALED(status) && WTERMSIG(status) == SIGBUS);
}

static atomic_bool stress_over;

static void *write_at_full_speed(void *context)
{
    for (uint32_t serial = 2; !stress_over; serial++) {
        plant_reading(segment.writer, serial);
        if (serial % 256 == 0) {
            plant_block(segment.writer, serial);
            writer_put_heartbeat(segment.writer, HEALTH_RUNNING);
        }
    }
    return NULL;
}

static void ten_million_reads_find_no_torn_value(void **state)
{
    pthread_t thread;
    assert_int_equal(pthread_create(&thread, NULL, write_at_full_speed, NULL), 0);
    uint32_t bad = 0, changes = 0, blocks = 0, last = 0;
    for (uint32_t i = 0; !bad && (i < 10000000 || changes < 100 || blocks < 100); i++) {
        bad += daqnet_read(handle, &slow, &reading) != DAQNET_OK || !reading_is_planted(&reading);
        changes += reading.readings != last;
        last = reading.readings;
        if (i % 512 == 0 && daqnet_wait_block(handle, 0, NULL) == DAQNET_OK) {
            int result = daqnet_read_block(handle, &wave, &block);
            bad += result == DAQNET_OK ? !block_is_planted(&block) : result != DAQNET_OVERTAKEN;
            blocks += result == DAQNET_OK;
        }
    }
    stress_over = true;
    pthread_join(thread, NULL);
    print_message("saw %u different readings and %u blocks\n", changes, blocks);
    assert_int_equal(bad, 0);
}

int main(void)
{
    signal(SIGBUS, SIG_DFL);
    planted_open(&segment, 1);
    sigaction(SIGBUS, NULL, &library_handler);
    planted_close(&segment);

    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(channels_are_found_by_either_name, set_up, tear_down),
        cmocka_unit_test_setup_teardown(a_short_block_is_padded_and_a_missing_one_is_invalid,
                                        set_up, tear_down),
        cmocka_unit_test_setup_teardown(an_overtaken_reader_is_told, set_up, tear_down),
        cmocka_unit_test_setup_teardown(the_cycle_wraps_and_times_survive_2038, set_up, tear_down),
        cmocka_unit_test_setup_teardown(frozen_data_is_not_live, set_up, tear_down),
        cmocka_unit_test_setup_teardown(a_channel_of_an_earlier_run_reads_nothing, set_up,
                                        tear_down),
        cmocka_unit_test_setup_teardown(no_changed_byte_passes_for_a_value, set_up, tear_down),
        cmocka_unit_test(the_quick_sum_equals_the_plain_one),
        cmocka_unit_test_setup_teardown(truncation_raises_no_sigbus_but_other_faults_still_do,
                                        set_up, tear_down),
        cmocka_unit_test_setup_teardown(ten_million_reads_find_no_torn_value, set_up, tear_down),
    };
    return RUN_TESTS(tests);
}
