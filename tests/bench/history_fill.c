/* history_fill FILE CHANNELS FROM TO PERIOD BATCH: writes to a history file of the default limit
 * what the channels t0.1, t0.2... would read between two Unix times, as fast as it can. Times are
 * in seconds. Prints the bytes that it wrote. */
#include <stdio.h>
#include <stdlib.h>

#include "adapters/history/store.h"

enum { LIMIT = 500000000, CHANNELS_OF_A_HEAD = 10 };

static struct series_names *make_names(uint32_t span)
{
    struct series_names *names = series_names_new(span);
    for (uint32_t i = 0; i < span; i++) {
        char name[MAX_NAME + 1];
        snprintf(name, sizeof name, "t%u.%u", i / CHANNELS_OF_A_HEAD, i % CHANNELS_OF_A_HEAD + 1);
        series_names_set(names, i, name, "degC");
    }
    return names;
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
    struct history_store *store = store_new(argv[1], LIMIT);
    struct series_names *names = make_names((uint32_t)atoi(argv[2]));
    millis from = atoll(argv[3]) * SECOND_MS, to = atoll(argv[4]) * SECOND_MS;
    millis period = atoll(argv[5]) * SECOND_MS, batch_time = atoll(argv[6]) * SECOND_MS;
    int64_t serial = 0;
    for (millis time = from, batch_end = from + batch_time; time < to; batch_end += batch_time) {
        struct history_batch *batch = batch_new(names);
        for (; time < batch_end && time < to; time = from + ++serial * period / names->span)
            batch_add(batch, (struct batch_entry){time, 20 + (float)(serial % 997) / 1000,
                                                  (uint16_t)(serial % names->span), QUALITY_GOOD});
        batch->duration = batch_time;
        store_add(store, batch);
        while (store_step(store))
            ;
    }
    printf("%lld\n", bytes_written());
    int failed = store_status(store).counts.failures != 0;
    store_free(store);
    series_names_release(names);
    return failed;
}
