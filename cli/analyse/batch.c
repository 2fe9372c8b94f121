#include "cli/analyse/batch.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "gateway/analysis/overlay.h"
#include "gateway/base/file.h"
#include "gateway/base/loop.h"
#include "gateway/base/text.h"
#include "gateway/base/worker.h"

/* No more files than this are under way, or wait for an earlier one to be printed. */
enum { WINDOW = 256 };
#define PROGRESS_INTERVAL (100 * MILLISECOND)
#define ERASE_LINE "\r\033[K"

struct text {
    char *bytes;
    size_t length;
};

struct item {
    const struct batch_plan *plan;
    const char *path, *overlay_path;
    struct text report, complaints;
    bool good, done;
};

struct batch {
    const struct batch_plan *plan;
    struct worker *worker;
    struct item items[WINDOW];
    size_t started, printed, failed;
    struct name_index overlay_paths;
    struct arena arena;
    bool shows_progress, shares_terminal, progress_is_shown;
    nanos next_progress;
};

static bool write_overlay(const struct image *image, const char *path, FILE *complaints)
{
    size_t length;
    uint8_t *png = image_to_overlay(image, &length);
    bool written = file_write(path, png, length);
    if (!written)
        fprintf(complaints, "lwgate: cannot write %s: %s\n", path, strerror(errno));
    free(png);
    return written;
}

static void analyse_item(void *context)
{
    struct item *item = context;
    struct analysed_file file = {0};
    FILE *report = must(open_memstream(&item->report.bytes, &item->report.length));
    FILE *complaints = must(open_memstream(&item->complaints.bytes, &item->complaints.length));
    char *name = xstrdup(item->path);
    text_make_printable(name);
    analyser_run(item->plan->analyser, item->path, &file);
    item->good = report_file(report, complaints, item->plan->format, name, &file);
    if (item->overlay_path && file.decoded.image)
        item->good &= write_overlay(file.decoded.image, item->overlay_path, complaints);
    image_release(file.decoded.image);
    free(name);
    fclose(report);
    fclose(complaints);
}

static void on_analysed(void *context)
{
    ((struct item *)context)->done = true;
}

/* Files from different folders may have one name. */
static const char *overlay_path_for(struct batch *batch, const char *path)
{
    const char *slash = strrchr(path, '/'), *name = slash ? slash + 1 : path;
    const char *folder = batch->plan->overlay_folder;
    char *wanted = arena_printf(&batch->arena, "%s/%s.overlay.png", folder, name);
    if (!name_index_add(&batch->overlay_paths, wanted, wanted))
        return wanted;
    return arena_printf(&batch->arena, "%s/%s.overlay-%zu.png", folder, name, batch->started + 1);
}

static void start_more(struct batch *batch)
{
    const struct batch_plan *plan = batch->plan;
    for (; batch->started < plan->count && batch->started < batch->printed + WINDOW;
         batch->started++) {
        struct item *item = &batch->items[batch->started % WINDOW];
        *item = (struct item){.plan = plan, .path = plan->paths[batch->started]};
        if (plan->overlay_folder)
            item->overlay_path = overlay_path_for(batch, item->path);
        worker_submit(batch->worker, analyse_item, on_analysed, item);
    }
}

static void hide_progress(struct batch *batch)
{
    if (batch->progress_is_shown)
        fputs(ERASE_LINE, stderr);
    batch->progress_is_shown = false;
}

static void show_progress(struct batch *batch)
{
    nanos now = clock_now();
    if (!batch->shows_progress || (batch->progress_is_shown && now < batch->next_progress))
        return;
    fprintf(stderr, ERASE_LINE "%zu of %zu pictures, %zu not good", batch->printed,
            batch->plan->count, batch->failed);
    batch->progress_is_shown = true;
    batch->next_progress = now + PROGRESS_INTERVAL;
}

static void print_finished(struct batch *batch)
{
    struct item *item;
    while (batch->printed < batch->started &&
           (item = &batch->items[batch->printed % WINDOW])->done) {
        if (batch->shares_terminal || item->complaints.length)
            hide_progress(batch);
        fputs(item->report.bytes, stdout);
        fputs(item->complaints.bytes, stderr);
        free(item->report.bytes);
        free(item->complaints.bytes);
        batch->failed += !item->good;
        batch->printed++;
    }
}

bool batch_run(const struct batch_plan *plan)
{
    heap_keep_freed();
    struct loop *loop = loop_new();
    struct batch batch = {.plan = plan,
                          .worker = worker_new(loop->base, thread_processors()),
                          .shows_progress = isatty(STDERR_FILENO),
                          .shares_terminal = isatty(STDOUT_FILENO)};
    report_heading(stdout, plan->format);
    start_more(&batch);
    while (batch.printed < batch.started) {
        show_progress(&batch);
        loop_turn(loop);
        print_finished(&batch);
        if (!ferror(stdout))
            start_more(&batch);
    }
    hide_progress(&batch);
    worker_free(batch.worker);
    loop_free(loop);
    name_index_free(&batch.overlay_paths);
    arena_free(&batch.arena);
    return !batch.failed;
}
