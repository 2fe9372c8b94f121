#include "adapters/opcua/opcua.h"

#include <inttypes.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "adapters/opcua/server.h"
#include "gateway/base/csv.h"
#include "gateway/base/text.h"
#include "gateway/channels/ranges.h"
#include "gateway/config/rehearsal.h"
#include "gateway/storage/disk_status.h"

#define RETRY_PERIOD (5 * SECOND)

static const struct key keys[] = {
    {KEY(struct opcua_settings, listen, key_listen), .fallback = "4840",
     .doc = "Serves clients here"},
    {KEY(struct opcua_settings, max_clients, key_integer), .fallback = "32", .min = 1,
     .max = MAX_CLIENTS_LIMIT,
     .doc = "At this many, a new client takes the place of one with no session, or is refused"},
    {KEY(struct opcua_settings, security, key_choice), .fallback = "none",
     CHOICES("none", "encrypt"),
     .doc = "With `encrypt`, only trusted clients are served, and all is signed and encrypted"},
    {KEY(struct opcua_settings, trust_dir, key_path),
     .doc = "A folder with the certificate of each trusted client. `encrypt` needs it"},
    {KEY(struct opcua_settings, certificate, key_path),
     .doc = "The server's certificate. By default it makes one, and keeps it in `state_dir`"},
    {KEY(struct opcua_settings, private_key, key_path),
     .doc = "The key of `certificate`, without a password"},
    {0},
};

static void refuse_without_encryption(const struct adapter_config *self, const char *key,
                                      const char *value, struct diag *diag)
{
    if (value)
        diag_error(diag, section_line(self->section, key),
                   "%s: nothing is encrypted; add security = encrypt, or remove this key", key);
}

/* The files are read here, since this is the one call that does not run on the loop. */
static void check(const struct adapter_config *self, const struct config *config, struct diag *diag)
{
    struct opcua_settings *settings = self->settings;
    struct arena *arena = (struct arena *)&self->arena;
    unsigned line = section_line(self->section, "security");
    nodes_check(config, diag);
    if (settings->security == SECURITY_NONE) {
        refuse_without_encryption(self, "trust_dir", settings->trust_dir, diag);
        refuse_without_encryption(self, "certificate", settings->certificate, diag);
        refuse_without_encryption(self, "private_key", settings->private_key, diag);
        return;
    }
    if (settings->trust_dir)
        trust_read(settings->trust_dir, arena, &settings->trust, diag,
                   section_line(self->section, "trust_dir"));
    else
        diag_error(diag, line, "security: add trust_dir, a folder for the clients' certificates");

    if (settings->certificate && settings->private_key)
        identity_read(settings->certificate, settings->private_key, arena, &settings->identity,
                      diag, section_line(self->section, "certificate"));
    else if (settings->certificate || settings->private_key)
        diag_error(diag, line, "security: give both certificate and private_key, or neither");
    else if (!config->state_dir)
        diag_error(diag, line,
                   "security: the gateway has nowhere to keep its certificate; add state_dir to "
                   "[gateway], or give certificate and private_key");
}

struct opcua {
    struct opcua_server server;
    /* The section as the latest reload read it, and as the coming one has. The open adapter keeps
     * its first section, but the files that it names may have changed. */
    struct adapter_config *loaded, *coming;
    /* The gateway's own certificate. */
    struct arena arena;
    struct opcua_identity own;
    const char *kept_in; /* the state folder that has it; or NULL */
    struct identity_job *job;
    struct timer *identity_timer;
    char fault[320];

    struct observer observer;
    struct counter_set counter_set;
};

/* Reads or makes the gateway's own certificate, off the loop. It may outlive the adapter. */
struct identity_job {
    struct opcua *opcua; /* NULL once that is closed */
    const char *folder;
    struct endpoint listen;
    struct arena arena;
    struct opcua_identity identity;
    struct diag diag;
    struct disk_status disk;
};

static void keep_identity(void *context)
{
    struct identity_job *job = context;
    identity_keep(job->folder, &job->listen, &job->arena, &job->identity, &job->diag);
}

/* No client is served with a certificate that is not stored, or it would trust it in vain. */
static void adopt_identity(struct opcua *opcua, const struct identity_job *job)
{
    char description[CERTIFICATE_DESCRIPTION_SIZE];
    const char *label = opcua->server.section->label;
    const char *fault = job->diag.errors ? diag_first_error(&job->diag, NULL) : "";
    if (*fault && strcmp(fault, opcua->fault) != 0)
        log_error("%s: %s; the server's certificate is kept there", label, fault);
    text_format(opcua->fault, sizeof opcua->fault, "%s", fault);
    timer_after(opcua->identity_timer, *fault ? RETRY_PERIOD : 0);
    if (!opcua->server.library) {
        arena_free(&opcua->arena);
        opcua->own = identity_copy(&job->identity, &opcua->arena);
        opcua->kept_in = NULL;
    }
    if (*fault)
        return;
    opcua->kept_in = arena_printf(&opcua->arena, "%s", job->folder ? job->folder : "");
    if (!opcua->server.library && opcua_server_start(&opcua->server, &opcua->own))
        log_info("%s: the server's certificate has %s", label,
                 certificate_describe(&opcua->own.certificate, description));
}

static void on_identity_kept(void *context)
{
    struct identity_job *job = context;
    if (job->opcua) {
        job->opcua->job = NULL;
        adopt_identity(job->opcua, job);
    }
    disk_write_ends(&job->disk, NULL);
    disk_status_destroy(&job->disk);
    diag_clear(&job->diag);
    arena_free(&job->arena);
    free(job);
}

/* A reload that moves the state folder takes the certificate along. */
static void keep_own_identity(void *context)
{
    struct opcua *opcua = context;
    struct loop *loop = engine_loop(opcua->server.engine);
    const struct opcua_settings *settings = opcua->server.section->settings;
    const char *folder = rehearsal_folder() ? "" : engine_config(opcua->server.engine)->state_dir;
    if (opcua->job || (opcua->kept_in && strcmp(opcua->kept_in, folder) == 0))
        return;
    struct identity_job *job = opcua->job = NEW(struct identity_job);
    *job = (struct identity_job){
        opcua, .listen = settings->listen,
        .disk = {.key = "state_dir", .consequence = "the OPC UA certificate waits for it"}};
    job->folder = *folder ? arena_printf(&job->arena, "%s", folder) : NULL;
    job->identity = identity_copy(&opcua->own, &job->arena);
    disk_status_init(&job->disk, loop);
    if (job->folder)
        disk_write_begins(&job->disk, arena_printf(&job->arena, "%s/" OWN_KEY_FILE, folder));
    loop_offload(loop, WORK_STATE, keep_identity, on_identity_kept, job);
}

static struct adapter_config *retain_section(const struct adapter_config *section)
{
    struct adapter_config *retained = (struct adapter_config *)section;
    retained->references++;
    return retained;
}

static void prepare(const struct adapter_preparation *preparation)
{
    struct opcua *opcua = (struct opcua *)preparation->staying;
    if (!opcua)
        return;
    if (opcua->coming)
        adapter_config_release(opcua->coming);
    opcua->coming = retain_section(preparation->self);
}

static bool has_own_identity(const struct opcua_settings *settings)
{
    return settings->security == SECURITY_ENCRYPT && !settings->certificate;
}

static void on_reconfigured(void *context)
{
    struct opcua *opcua = context;
    if (!opcua->coming)
        return;
    const struct opcua_settings *before = opcua->loaded->settings, *now = opcua->coming->settings;
    opcua->server.trust = &now->trust;
    for (size_t i = 0; i < before->trust.count; i++)
        if (!trust_includes(&now->trust, &before->trust.certificates[i]))
            transport_close_clients(opcua->server.transport);
    if (has_own_identity(now) ||
        !UA_ByteString_equal(&before->identity.certificate, &now->identity.certificate))
        timer_at(opcua->identity_timer, 0);
    adapter_config_release(opcua->loaded);
    opcua->loaded = opcua->coming;
    opcua->coming = NULL;
}

/* Starts the server with the certificate that it should have. */
static void follow_identity(void *context)
{
    struct opcua *opcua = context;
    const struct opcua_settings *settings = opcua->loaded->settings;
    if (has_own_identity(settings)) {
        keep_own_identity(opcua);
        return;
    }
    opcua_server_stop(&opcua->server);
    opcua_server_start(&opcua->server, settings->certificate ? &settings->identity : NULL);
}

static const struct counter counters[] = {
    COUNTER(struct opcua_counts, messages, "Messages from clients, or their chunks"),
    COUNTER(struct opcua_counts, sessions, "Sessions that were activated"),
    COUNTER(struct opcua_counts, refused_sessions, "Sessions that were refused"),
    COUNTER(struct opcua_counts, dropped_sessions,
            "Sessions without a connection that were dropped to make room"),
    COUNTER(struct opcua_counts, untrusted, "Clients refused for their certificate"),
    COUNTER(struct opcua_counts, stalled, "Clients closed for not reading their replies"),
    COUNTER(struct opcua_counts, overlong_browses,
            "Clients closed for a request that searched too many nodes"),
    COUNTER(struct opcua_counts, repeated_items,
            "Monitored items refused because their node had too many"),
    COUNTER(struct opcua_counts, rests, "Times that a client waited while other work had its turn"),
    COUNTER(struct opcua_counts, operations, "Method calls, and writes that access allowed"),
    COUNTER(struct opcua_counts, refused_operations, "Those that were refused at once"),
    COUNTER(struct opcua_counts, failed_operations, "Those that failed later"),
    COUNTER_NAMED("evicted", struct opcua_counts, clients.evicted, "Clients closed to make room"),
    COUNTER_NAMED("refused_full", struct opcua_counts, clients.refused_full,
                  "Clients refused at `max_clients`"),
    {0},
};

static void close_opcua(struct adapter *adapter)
{
    struct opcua *opcua = (struct opcua *)adapter;
    engine_unobserve(opcua->server.engine, &opcua->observer);
    counters_remove(&opcua->counter_set);
    opcua_server_stop(&opcua->server);
    transport_close(opcua->server.transport);
    requests_free(opcua->server.requests);
    sessions_free(opcua->server.sessions);
    if (opcua->job)
        opcua->job->opcua = NULL;
    timer_free(opcua->identity_timer);
    arena_free(&opcua->arena);
    if (opcua->coming)
        adapter_config_release(opcua->coming);
    adapter_config_release(opcua->loaded);
    free(opcua);
}

static struct adapter *open_opcua(struct engine *engine, const struct adapter_config *self,
                                  struct diag *diag)
{
    const struct opcua_settings *settings = self->settings;
    struct opcua *opcua = NEW(struct opcua);
    struct opcua_server *server = &opcua->server;
    *server = (struct opcua_server){engine, self, .trust = &settings->trust};
    server->transport = transport_open(server, diag);
    if (!server->transport) {
        free(opcua);
        return NULL;
    }
    server->requests = requests_new(server);
    server->sessions = sessions_new(server);
    opcua->loaded = retain_section(self);
    opcua->identity_timer = timer_new(engine_loop(engine), follow_identity, opcua);
    opcua->observer = (struct observer){.reconfigured = on_reconfigured, .context = opcua};
    engine_observe(engine, &opcua->observer);
    counters_add(&engine_loop(engine)->counters, &opcua->counter_set, "opcua", self->label,
                 counters, &server->counts);
    follow_identity(opcua);
    return (struct adapter *)opcua;
}

static bool health(const struct adapter *adapter, char *text, size_t size)
{
    const struct opcua *opcua = (const struct opcua *)adapter;
    const struct opcua_server *server = &opcua->server;
    const struct opcua_settings *settings = server->section->settings;
    if (*opcua->fault)
        text_format(text, size, "%s", opcua->fault);
    else if (!server->library)
        text_format(text, size, opcua->job ? "waiting for its certificate" : "it could not start");
    else
        text_format(text, size, "%" PRIu64 " messages, %u of %u clients on %s%s",
                    server->counts.messages, transport_count(server->transport),
                    settings->max_clients, settings->listen.text,
                    settings->security == SECURITY_ENCRYPT ? ", encrypted" : "");
    return server->library && !*opcua->fault;
}

static bool locate(const struct adapter_config *self, const struct channel_config *channel,
                   char *text, size_t size)
{
    text_format(text, size, OPCUA_ID_PREFIX "%s", channel->name);
    return true;
}

static bool export_csv(const struct export_request *request)
{
    struct csv csv = {.out = request->out,
                      .style = request->decimal_comma ? CSV_DECIMAL_COMMA : CSV_DECIMAL_POINT};
    char id[OPCUA_ID_SIZE];
    csv_heading(&csv, "name,node_id,type,access,unit,low,high,description");
    for (uint32_t number = 0; number < request->config->channel_span; number++) {
        const struct channel_config *channel = request->config->channels[number];
        if (!channel)
            continue;
        struct value_range range = display_range(channel);
        bool is_writable = is_output(channel) && request->adapter->access == ACCESS_CONTROL;
        locate(request->adapter, channel, id, sizeof id);
        csv_text(&csv, channel->name);
        csv_text(&csv, id);
        csv_text(&csv, "Double");
        csv_text(&csv, is_writable ? "read-write" : "read");
        csv_text(&csv, channel->unit);
        csv_number(&csv, "%.9g", range.low == range.high ? NAN : range.low);
        csv_number(&csv, "%.9g", range.low == range.high ? NAN : range.high);
        csv_text(&csv, channel->description);
        csv_end_row(&csv);
    }
    return true;
}

static const struct export_format exports[] = {
    {"opcua-csv", "Every channel's OPC UA node id, as a table", false, export_csv},
    {0},
};

const struct adapter_kind opcua_adapter = {
    .name = "opcua",
    .keys = keys,
    .settings_size = sizeof(struct opcua_settings),
    .listens = true,
    .check = check,
    .prepare = prepare,
    .open = open_opcua,
    .close = close_opcua,
    .health = health,
    .locate = locate,
    .exports = exports,
};
