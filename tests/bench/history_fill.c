/* history_fill FILE CHANNELS FROM TO PERIOD BATCH: writes to a history file of the default limit
 * what the channels t0.1, t0.2... would read between two Unix times, as fast as it can. Times are
 * in seconds. Prints the bytes that it wrote. */
#include <stdio.h>
#include <stdlib.h>

#include "adapters/history/store.h"

enum { LIMIT = 500000000, CHANNELS_OF_A_HEAD = 10 };

static struct roster *roster_of(uint32_t span)
{
    struct roster *roster = NEW(struct roster);
    roster->references = 1;
    roster->span = span;
    roster->channels = xcalloc(span, sizeof *roster->channels);
    for (uint32_t i = 0; i < span; i++)
        roster->channels[i] =
            (struct roster_entry){arena_printf(&roster->texts, "t%u.%u", i / CHANNELS_OF_A_HEAD,
                                               i % CHANNELS_OF_A_HEAD + 1),
                                  "degC"};
    return roster;
}

static long long bytes_written(void)
{
    long long bytes = 0;
    FILE *io = must(fopen("/proc/self/io", "r"));
    if (fscanf(io, "rchar: %*d wchar: %lld", &bytes) != 1)
        abort();
    fclose(io);
    return bytes;
}

int main(int argc, char **argv)
{
    if (argc != 7)
        return 2;
    struct store *store = store_new(argv[1], LIMIT);
    struct roster *roster = roster_of((uint32_t)atoi(argv[2]));
    millis from = atoll(argv[3]) * SECOND_MS, to = atoll(argv[4]) * SECOND_MS;
    millis period = atoll(argv[5]) * SECOND_MS, batch_time = atoll(argv[6]) * SECOND_MS;
    int64_t serial = 0;
    for (millis time = from, batch_end = from + batch_time; time < to; batch_end += batch_time) {
        struct batch *batch = batch_new(roster);
        for (; time < batch_end && time < to; time = from + ++serial * period / roster->span)
            batch_add(batch, (struct batch_entry){time, 20 + (float)(serial % 997) / 1000,
                                                  (uint16_t)(serial % roster->span), QUALITY_GOOD});
        store_write(store, batch);
        while (store_tidy(store))
            ;
    }
    printf("%lld\n", bytes_written());
    int failed = store_status(store)->counts.failures != 0;
    store_free(store);
    roster_release(roster);
    return failed;
}
