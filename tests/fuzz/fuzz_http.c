/* What an HTTP client controls, once evhttp has split the request: three headers and a body. */
#include <assert.h>
#include <stdlib.h>
#include <string.h>

#include "adapters/http/auth.h"
#include "adapters/http/operation_json.h"
#include "tests/fuzz/fuzz.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const struct config empty;
    struct operation operation;
    char note[MAX_NOTE + 1], cause[OPERATION_CAUSE_SIZE] = "";
    bool taken = operation_from_json((const char *)data, size, &empty, &operation, note, cause);
    assert(taken == (cause[0] == '\0'));

    char *header = must(strndup((const char *)data, size));
    auth_knows_host(header, "box", &(struct http_host_list){0});
    assert(auth_classify_origin(header, "box:81", &(struct http_host_list){0}) == ORIGIN_FOREIGN ||
           (strcasestr(header, "://box:") && strstr(header, "81")));
    assert(!auth_has_token(header, "secret") || strcmp(header + strlen("Bearer"), " secret") == 0);
    free(header);
    return 0;
}
