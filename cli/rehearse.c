#include "cli/rehearse.h"

#include <errno.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "gateway/base/log.h"
#include "gateway/config/adapter.h"
#include "gateway/config/rehearsal.h"
#include "proto/bytes.h"

bool rehearsal_take_option(struct rehearsal_options *options, int option)
{
    options->simulate |= option == 'S';
    if (option == 'K')
        options->keep = optarg;
    return option == 'S' || option == 'K';
}

int rehearsal_start(const struct command *command, const struct rehearsal_options *options)
{
    if (!options->simulate)
        return options->keep ? usage_error(command, "--keep needs --simulate") : EXIT_OK;
    if (options->keep && !*options->keep)
        return usage_error(command, "--keep needs the name of a folder");
    if (!rehearsal_begin(options->keep))
        return failure("cannot make %s: %s; name a folder with --keep",
                       options->keep ? options->keep : "a temporary folder", strerror(errno));
    log_warning("every value is simulated, and no relay is contacted; files %s%s",
                options->keep ? "go to " : "are not kept", options->keep ? options->keep : "");
    return EXIT_OK;
}

static bool is_taken(const struct endpoint *at)
{
    const struct sockaddr *address = &at->address.any;
    int fd = socket(address->sa_family, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return false;
    setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int));
    bool taken = bind(fd, address, at->length) != 0 && errno == EADDRINUSE;
    close(fd);
    return taken;
}

/* Nothing shows whether the real gateway serves on these too. */
static void warn_of_real_lines(const struct adapter_config *adapter)
{
    static const char *const keys[] = {"interface", "serial"};
    for (size_t i = 0; i < ARRAY_LEN(keys); i++) {
        const struct ini_entry *entry = section_find(adapter->section, keys[i]);
        if (entry)
            log_warning("[%s] sends simulated values on the real %s, where only the health says "
                        "so; keep the plant and the real gateway off it",
                        adapter->label, entry->value);
    }
}

/* Any other bus fails by itself when its port or segment is taken. */
bool rehearsal_may_serve(const struct config *config, struct diag *diag)
{
    for (size_t i = 0; i < config->adapter_count; i++) {
        const struct adapter_config *adapter = config->adapters[i];
        warn_of_real_lines(adapter);
        for (const struct key *key = adapter->kind->keys; key->name; key++) {
            const struct endpoint *at =
                (const void *)((const char *)adapter->settings + key->offset);
            if (adapter->kind->finds_own_port && key->type == &key_listen && at->length &&
                is_taken(at))
                return diag_error(diag, section_line(adapter->section, key->name),
                                  "%s: port %u is in use, perhaps by the real gateway, whose "
                                  "clients could then get simulated values; stop that one, or "
                                  "choose another port",
                                  key->name, endpoint_port(at));
        }
    }
    return true;
}
