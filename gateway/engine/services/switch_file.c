#include "gateway/engine/services/switch_file.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/base/file.h"
#include "gateway/base/log.h"
#include "gateway/storage/disk_status.h"
#include "gateway/storage/state.h"

#define RETRY_INTERVAL SECOND

struct contents {
    char *path; /* NULL without a state folder */
    char *text;
};

struct switch_file {
    struct loop *loop;
    const struct switches *switches;
    struct contents stored, wanted;
    struct contents draft; /* the writing thread's, like `error`; it has no text between writes */
    int error;
    bool freed; /* but for the write that is under way */
    struct disk_status disk;
    struct waiter_list for_draft, for_wanted;
    struct timer *retry;
    uint64_t *failures;
};

static const struct outcome done = {.code = RESULT_DONE, .cause = ""};

static void replace(struct contents *contents, struct contents by)
{
    free(contents->path);
    free(contents->text);
    *contents = by;
}

static struct contents contents_of(const struct switches *switches, const struct config *config)
{
    return (struct contents){config->state_dir ? state_path(config, "switches") : NULL,
                             switches_print(switches, config)};
}

static bool needs_writing(const struct switch_file *file)
{
    const struct contents *stored = &file->stored, *wanted = &file->wanted;
    return wanted->path && (!stored->path || strcmp(stored->path, wanted->path) != 0 ||
                            strcmp(stored->text, wanted->text) != 0);
}

static void write_draft(void *context)
{
    struct switch_file *file = context;
    const struct contents *draft = &file->draft;
    file->error = file_replace(draft->path, draft->text, strlen(draft->text)) ? 0 : errno;
}

static void on_hang(void *context)
{
    struct switch_file *file = context;
    if (!file->freed)
        ++*file->failures;
    waiters_end(&file->for_draft, &done);
    waiters_end(&file->for_wanted, &done);
}

static void destroy(struct switch_file *file)
{
    if (switch_file_is_failing(file))
        log_error("what operators have set was never saved, and is lost with this stop");
    replace(&file->stored, (struct contents){0});
    replace(&file->wanted, (struct contents){0});
    disk_status_destroy(&file->disk);
    timer_free(file->retry);
    free(file);
}

static void catch_up(void *context);

static void on_written(void *context)
{
    struct switch_file *file = context;
    disk_write_ends(&file->disk, file->error ? strerror(file->error) : NULL);
    if (file->error) {
        if (!file->freed)
            ++*file->failures;
        replace(&file->draft, (struct contents){0});
    } else {
        replace(&file->stored, file->draft);
        file->draft = (struct contents){0};
    }
    waiters_end(&file->for_draft, &done);
    if (file->error && TAILQ_EMPTY(&file->for_wanted))
        timer_after(file->retry, RETRY_INTERVAL);
    else
        catch_up(file);
    if (file->freed && !switch_file_is_writing(file))
        destroy(file);
}

static void catch_up(void *context)
{
    struct switch_file *file = context;
    if (switch_file_is_writing(file))
        return;
    if (needs_writing(file)) {
        file->draft = (struct contents){xstrdup(file->wanted.path), xstrdup(file->wanted.text)};
        waiters_move(&file->for_wanted, &file->for_draft);
        disk_write_begins(&file->disk, file->draft.path);
        loop_offload(file->loop, WORK_STATE, write_draft, on_written, file);
        return;
    }
    disk_clear_fault(&file->disk);
    waiters_end(&file->for_wanted, &done);
}

struct switch_file *switch_file_new(struct loop *loop, const struct switches *switches,
                                    const struct config *config, uint64_t *failures)
{
    struct switch_file *file = NEW(struct switch_file);
    file->loop = loop;
    file->switches = switches;
    file->stored = contents_of(switches, config);
    file->retry = timer_new(loop, catch_up, file);
    file->failures = failures;
    file->disk = (struct disk_status){
        "state_dir", "what operators set will not outlive a restart until it can be written",
        on_hang, .context = file};
    disk_status_init(&file->disk, loop);
    TAILQ_INIT(&file->for_draft);
    TAILQ_INIT(&file->for_wanted);
    return file;
}

void switch_file_free(struct switch_file *file)
{
    file->freed = true;
    if (!switch_file_is_writing(file))
        destroy(file);
}

bool switch_file_is_writing(const struct switch_file *file)
{
    return file->draft.text;
}

void switch_file_save(struct switch_file *file, const struct config *config, struct waiter *waiter)
{
    replace(&file->wanted, contents_of(file->switches, config));
    if (waiter)
        waiter_join(waiter, &file->for_wanted);
    if (file->disk.hangs)
        waiters_end(&file->for_wanted, &done);
    catch_up(file);
}

bool switch_file_is_failing(const struct switch_file *file)
{
    return *file->disk.fault;
}
