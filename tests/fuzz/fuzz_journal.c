/* Any bytes as the journal's file. What is read is in order and printable, has ended after a start,
 * and is all there again after a restart. */
#include <assert.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "gateway/base/alloc.h"
#include "gateway/base/text.h"
#include "gateway/storage/journal.h"
#include "proto/names.h"
#include "tests/fuzz/fuzz.h"

/* A line that begins with + gets a sound checksum, which the fuzzer would never find. */
static void write_journal(const char *path, const uint8_t *data, size_t size)
{
    FILE *out = must(fopen(path, "we"));
    for (const uint8_t *end = data + size; data < end;) {
        const uint8_t *newline = memchr(data, '\n', (size_t)(end - data));
        size_t length = (size_t)((newline ? newline + 1 : end) - data);
        if (*data == '+' && newline) {
            char *line = must(strndup((const char *)data + 1, length - 2));
            fprintf(out, "%s\t%08" PRIx32 "\n", line, (uint32_t)hash_text(HASH_START, line));
            free(line);
        } else {
            fwrite(data, 1, length, out);
        }
        data += length;
    }
    fclose(out);
}

/* Returns the number of entries after the start. */
static size_t start_and_stop(struct loop *loop, const struct config *config, uint64_t *last_id)
{
    struct journal *journal = journal_open(loop, config);
    journal_start(journal, config);
    size_t count = 0;
    *last_id = journal_before(journal, UINT64_MAX)->id;
    uint64_t later = UINT64_MAX;
    for (const struct journal_entry *entry; (entry = journal_before(journal, later)); count++) {
        assert(entry->id < later && entry->kind < JOURNAL_KINDS && entry->ended != NEVER);
        assert(text_is_printable(entry->subject) && text_is_printable(entry->text));
        later = entry->id;
    }
    journal_close(journal);
    loop_finish_work(loop, NEVER);
    return count;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    char folder[] = "/tmp/lwgate-fuzz-XXXXXX", path[60], old[60];
    const struct config config = {
        .path = "a.conf", .state_dir = must(mkdtemp(folder)), .journal_limit = 20 << 20};
    write_journal(text_format(path, sizeof path, "%s/journal", folder), data, size);
    struct loop *loop = loop_new_simulated();
    uint64_t last_id;
    size_t first = start_and_stop(loop, &config, &last_id);
    /* A stop and a start are added. The reader refuses ids that no gateway could reach. */
    if ((double)last_id < JOURNAL_MAX_ID / 2)
        assert(start_and_stop(loop, &config, &last_id) == first + 2);
    loop_free(loop);
    unlink(path);
    unlink(text_format(old, sizeof old, "%s.old", path));
    rmdir(folder);
    return 0;
}
