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

EMBED(page_index_html, "index.html");
EMBED(page_style_css, "style.css");
EMBED(page_icon_svg, "icon.svg");
EMBED(page_main_js, "main.js");
EMBED(page_view_js, "view.js");
EMBED(page_overview_js, "overview.js");
EMBED(page_detail_js, "detail.js");
EMBED(page_plot_js, "plot.js");

#define SCRIPT_TYPE "text/javascript; charset=utf-8"

static const struct {
    const char *name, *type, *text;
} files[] = {
    {"style.css", "text/css; charset=utf-8", page_style_css},
    {"icon.svg", "image/svg+xml", page_icon_svg},
    {"main.js", SCRIPT_TYPE, page_main_js},
    {"view.js", SCRIPT_TYPE, page_view_js},
    {"overview.js", SCRIPT_TYPE, page_overview_js},
    {"detail.js", SCRIPT_TYPE, page_detail_js},
    {"plot.js", SCRIPT_TYPE, page_plot_js},
};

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
