/* When cJSON or libevent gets no memory, the process must end, and not send a partial reply. */
#include "tests/unit/unit.h"

#include <signal.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include "adapters/http/reply.h"

#define TOO_MUCH (SIZE_MAX / 2 - 4096)

/* Makes AddressSanitizer's malloc fail as the C library's does. */
const char *__asan_default_options(void); /* NOLINT: the sanitizer's name */
const char *__asan_default_options(void)  /* NOLINT */
{
    return "allocator_may_return_null=1";
}

static void assert_runs_out_of_memory(void (*allocate)(void))
{
    int ends[2], status;
    assert_int_equal(pipe(ends), 0);
    pid_t child = fork();
    if (child == 0) {
        setrlimit(RLIMIT_CORE, &(struct rlimit){0});
        dup2(ends[1], STDERR_FILENO);
        for (int i = 0; i < 3; i++) /* a 32-bit address space has room for one or two */
            allocate();
        _exit(0);
    }
    close(ends[1]);
    assert_int_equal(waitpid(child, &status, 0), child);
    assert_true(WIFSIGNALED(status) && WTERMSIG(status) == SIGABRT);
    char said[1000] = "";
    assert_true(read(ends[0], said, sizeof said - 1) > 0);
    assert_non_null(strstr(said, "lwgate: out of memory"));
    close(ends[0]);
}

static void allocate_in_cjson(void)
{
    write_json(evbuffer_new(), cJSON_CreateObject()); /* links the adapter's use of cJSON */
    cJSON_malloc(TOO_MUCH);
}

static void allocate_in_libevent(void)
{
    evbuffer_expand(evbuffer_new(), TOO_MUCH);
}

static void a_library_without_memory_ends_the_process(void **state)
{
    assert_runs_out_of_memory(allocate_in_cjson);
    assert_runs_out_of_memory(allocate_in_libevent);
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(a_library_without_memory_ends_the_process)};
    return RUN_TESTS(tests);
}
