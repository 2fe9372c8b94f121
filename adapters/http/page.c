/* The status page: the files of page/, built into the program. */
#include <string.h>

#include "adapters/http/handlers.h"
#include "proto/bytes.h"

/* Defines `symbol` as the file's text. The path starts from the root, where make runs. */
#define EMBED(symbol, file)                             \
    __asm__(".pushsection .rodata\n" #symbol ":\n"      \
            ".incbin \"adapters/http/page/" file "\"\n" \
            ".byte 0\n.popsection\n");                  \
    extern const char symbol[] __attribute__((visibility("hidden"))) /* NOLINT: a declarator */

#define STYLE "text/css; charset=utf-8"
#define SCRIPT "text/javascript; charset=utf-8"

#define PAGE_FILES(FILE)             \
    FILE(icon, svg, "image/svg+xml") \
    FILE(style, css, STYLE)          \
    FILE(panel, css, STYLE)          \
    FILE(address, js, SCRIPT)        \
    FILE(aim, js, SCRIPT)            \
    FILE(api, js, SCRIPT)            \
    FILE(buses, js, SCRIPT)          \
    FILE(channel, js, SCRIPT)        \
    FILE(dom, js, SCRIPT)            \
    FILE(format, js, SCRIPT)         \
    FILE(journal, js, SCRIPT)        \
    FILE(list, js, SCRIPT)           \
    FILE(main, js, SCRIPT)           \
    FILE(measure, js, SCRIPT)        \
    FILE(panel, js, SCRIPT)          \
    FILE(period, js, SCRIPT)         \
    FILE(picture, js, SCRIPT)        \
    FILE(plot, js, SCRIPT)           \
    FILE(services, js, SCRIPT)       \
    FILE(states, js, SCRIPT)         \
    FILE(summary, js, SCRIPT)        \
    FILE(switches, js, SCRIPT)       \
    FILE(ticks, js, SCRIPT)

#define EMBED_FILE(name, ending, type) EMBED(page_##name##_##ending, #name "." #ending);
#define LIST_FILE(name, ending, type) {#name "." #ending, type, page_##name##_##ending},

EMBED(page_index_html, "index.html");
PAGE_FILES(EMBED_FILE)

static const struct {
    const char *name, *type, *text;
} files[] = {PAGE_FILES(LIST_FILE)};

void serve_page(struct http_client *client)
{
    /* No other site may frame the page, and so lure a click onto its button. */
    reply_header(client, "Content-Security-Policy",
                 "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'");
    reply_bytes(client, "text/html; charset=utf-8", page_index_html, strlen(page_index_html));
}

void serve_page_file(struct http_client *client)
{
    for (size_t i = 0; i < ARRAY_LEN(files); i++)
        if (strcmp(files[i].name, client->name) == 0) {
            reply_bytes(client, files[i].type, files[i].text, strlen(files[i].text));
            return;
        }
    reply_error(client, HTTP_NOTFOUND, "the status page has no such file; load it again");
}
