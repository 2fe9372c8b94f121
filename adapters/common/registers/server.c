#include "adapters/common/registers/server.h"

#include <stdlib.h>
#include <string.h>

static const struct stream_settings *streams_of(const struct adapter_config *self)
{
    return &((const struct register_settings *)self->settings)->streams;
}

static void check_serial_is_free(const struct adapter_config *self, const struct config *config,
                                 const struct entry *serial, struct diag *diag)
{
    for (size_t i = 0; i < config->adapter_count && config->adapters[i] != self; i++) {
        const struct entry *other = section_find(config->adapters[i]->section, "serial");
        if (other && strcmp(other->value, serial->value) == 0)
            diag_error(diag, serial->line,
                       "serial: [%s] on line %u has this device already; give each its own",
                       config->adapters[i]->label, other->line);
    }
}

void register_server_check(const struct adapter_config *self, const struct config *config,
                           uint32_t reach, struct diag *diag)
{
    const struct section *section = self->section;
    const struct entry *serial = section_find(section, "serial");
    uint32_t baud = streams_of(self)->serial.baud;
    if (!serial && !section_find(section, "listen"))
        diag_error(diag, section->line,
                   "[%s] serves no one; add a line listen = PORT or serial = DEVICE", self->label);
    if (serial)
        check_serial_is_free(self, config, serial, diag);
    if (baud && !serial_has_baud(baud))
        diag_error(diag, section_line(section, "baud"),
                   "baud: %u is not a standard rate; use one such as 9600, 19200 or 115200", baud);
    if (config->channel_span > reach)
        diag_warning(diag, section->line,
                     "[%s] reaches only the first %u channels, and the numbers run to %u; give the "
                     "ones that it needs low numbers with first_channel",
                     self->label, reach, config->channel_span - 1);
}

bool register_server_open(struct register_server *server, struct engine *engine,
                          const struct adapter_config *self, const struct stream_protocol *tcp,
                          const struct stream_protocol *serial, struct diag *diag)
{
    const struct register_settings *settings = self->settings;
    struct stream_server_plan plan = {
        .group = self->kind->name,
        .label = self->label,
        .settings = &settings->streams,
        .allow = &self->allow,
        .line = section_line(self->section, "listen"),
        .tcp = *tcp,
        .serial = *serial,
    };
    server->engine = engine;
    server->config = self;
    server->streams = stream_server_open(engine_loop(engine), &plan, diag);
    if (server->streams)
        server->space = registers_new(engine, self, settings->word_order, settings->values);
    return server->streams != NULL;
}

void register_server_close(struct adapter *adapter)
{
    struct register_server *server = (struct register_server *)adapter;
    stream_server_close(server->streams);
    registers_free(server->space);
    free(server);
}

bool register_server_health(const struct adapter *adapter, char *text, size_t size)
{
    return stream_server_health(((const struct register_server *)adapter)->streams, text, size);
}

bool register_server_local_address(const struct adapter_config *self, struct endpoint *address)
{
    *address = endpoint_for_local_client(&streams_of(self)->listen);
    return address->length != 0;
}
