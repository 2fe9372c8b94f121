/* `lwgate export epics`: divides the addresses among ports of the EPICS modbus module, each of
 * which is one request, and writes st.cmd, lwgate.db and polling.db. */
#include <errno.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "adapters/modbus/epics_db.h"
#include "adapters/modbus/server.h"
#include "gateway/base/file.h"
#include "gateway/base/text.h"
#include "proto/bytes.h"
#include "proto/ca_record.h"
#include "proto/modbus.h"

#define LINK_PORT "LWGATE"
enum {
    TIMEOUT_MS = 2000,
    DEFAULT_QUEUE_SIZE = 2000, /* of an IOC */
    MAX_ADVISED_CHANNELS = 1200,
};

static bool has_status(const struct config *config, uint32_t number)
{
    return number == 0;
}

static bool has_channel(const struct config *config, uint32_t number)
{
    return config_channel(config, number);
}

static bool has_driver(const struct config *config, uint32_t number)
{
    return config_driver(config, number);
}

static bool has_instrument(const struct config *config, uint32_t number)
{
    return config_source(config, number);
}

/* The kinds of port. Each reaches the objects of one kind: channels, drivers and so on. */
static const struct port_kind {
    const char *name;
    enum mb_function function;
    uint32_t max_length;                /* registers or bits in one port */
    const struct register_block *block; /* NULL for coils */
    bool (*exists)(const struct config *config, uint32_t number);
    void (*write_records)(const struct epics_link *link, uint32_t number);
} port_kinds[] = {
    {"STATUS", MB_READ_INPUT_REGISTERS, MB_MAX_READ_REGISTERS, &status_block, has_status,
     epics_status_records},
    {"DRIVERS", MB_READ_INPUT_REGISTERS, MB_MAX_READ_REGISTERS, &driver_block, has_driver,
     epics_driver_record},
    {"CHANNELS", MB_READ_INPUT_REGISTERS, MB_MAX_READ_REGISTERS, &channel_block, has_channel,
     epics_channel_records},
    {"ACQUIRE", MB_WRITE_COIL, MB_MAX_WRITE_BITS, NULL, has_instrument, epics_acquire_record},
    {"BUSY", MB_READ_COILS, MB_MAX_READ_BITS, NULL, has_instrument, epics_busy_record},
};

struct writer {
    const struct export_request *request;
    const struct modbus_settings *settings;
    FILE *startup, *db, *polling;
};

/* Only the status is read by the clock. A port that writes has no poll time either, which keeps it
 * from reading a coil back as a request. */
static int poll_time_ms(const struct port_kind *kind)
{
    return kind->block == &status_block ? ROUND_MS : 0;
}

static void configure_port(const struct writer *writer, const char *port, uint32_t unit,
                           enum mb_function function, struct mb_range range, int poll_ms)
{
    fprintf(writer->startup,
            "drvModbusAsynConfigure(\"%s\", \"" LINK_PORT "\", %u, %d, %u, %u, \"UINT16\", %d, "
            "\"lwgate\")\n",
            port, unit, function, range.first, range.count, poll_ms);
}

/* Writes the port that begins with object `first`, and its records. It holds only whole objects of
 * one page. Returns the number after its last. */
static uint32_t write_port(const struct writer *writer, const struct port_kind *kind,
                           uint32_t first)
{
    const struct config *config = writer->request->config;
    const struct register_block *block = kind->block;
    uint32_t stride = block ? block->stride : 1, end = first;
    char port[32];
    text_format(port, sizeof port, LINK_PORT "_%s%u", kind->name, first);
    struct epics_link link = {
        writer->db, writer->polling, config, &writer->settings->registers, port, 0};
    for (uint32_t number = first; link.offset + stride <= kind->max_length; number++) {
        if (block && number / block->count != first / block->count)
            break;
        if (kind->exists(config, number)) {
            kind->write_records(&link, number);
            end = number + 1;
        }
        link.offset += stride;
    }
    if (kind->function != MB_WRITE_COIL && !poll_time_ms(kind))
        polling_write_trigger(writer->polling, port, block ? READ_REGISTERS : READ_COILS);
    struct mb_range range = {block ? register_address(block, first) : (uint16_t)first,
                             (uint16_t)((end - first) * stride)};
    configure_port(writer, port,
                   unit_of_channel(writer->settings, block == &channel_block ? first : 0),
                   kind->function, range, poll_time_ms(kind));
    return end;
}

static struct mb_range range_of_fields(const struct map_field *first, const struct map_field *last)
{
    return (struct mb_range){
        (uint16_t)first->address,
        (uint16_t)(last->address + map_field_registers(last) - first->address)};
}

/* Writes the port that reads whole fields from `first` on, and returns the field after its last. A
 * name that is already in `names` gets no records. */
static const struct map_field *write_mapped_port(const struct writer *writer,
                                                 const struct map_field *first,
                                                 struct name_index *names)
{
    const struct site_map *map = writer->request->adapter->map.fields;
    const struct map_field *field = first;
    char port[32];
    text_format(port, sizeof port, LINK_PORT "_READ%u", first->address);
    for (; field < map->fields + map->count &&
           field->address + map_field_registers(field) <= first->address + MB_MAX_READ_REGISTERS;
         field++)
        if (!name_index_add(names, field->name, names))
            epics_mapped_input(&(struct epics_link){writer->db, NULL, writer->request->config,
                                                    &writer->settings->registers, port,
                                                    field->address - first->address},
                               map, field);
    configure_port(writer, port, writer->settings->unit, MB_READ_INPUT_REGISTERS,
                   range_of_fields(first, field - 1), ROUND_MS);
    return field;
}

static void write_mapped_ports(const struct writer *writer, const struct site_map *map)
{
    const struct map_field *field = map->fields, *end = field + map->count;
    struct name_index read = {0}, written = {0};
    while (field < end)
        field = write_mapped_port(writer, field, &read);
    for (field = map->fields; field < end; field++) {
        if (!field->writable || name_index_add(&written, field->name, &written))
            continue;
        char port[32];
        text_format(port, sizeof port, LINK_PORT "_WRITE%u", field->address);
        epics_mapped_output(&(struct epics_link){writer->db, NULL, writer->request->config,
                                                 &writer->settings->registers, port, 0},
                            field);
        configure_port(writer, port, writer->settings->unit, MB_WRITE_REGISTERS,
                       range_of_fields(field, field), 0);
    }
    name_index_free(&read);
    name_index_free(&written);
}

static bool write_tcp_link(const struct writer *writer, const struct endpoint *listen)
{
    char host[HOST_SIZE] = "";
    if (endpoint_is_wildcard(listen))
        gethostname(host, sizeof host - 1);
    else
        endpoint_host(listen, host);
    if (strchr(host, ':'))
        return diag_error(writer->request->diag,
                          section_line(writer->request->adapter->section, "listen"),
                          "listen: EPICS asyn cannot connect to an IPv6 address; use an IPv4 one");
    fprintf(writer->startup,
            "drvAsynIPPortConfigure(\"" LINK_PORT "\", \"%s:%u\", 0, 0, 0)\n"
            "modbusInterposeConfig(\"" LINK_PORT "\", %d, %d, 0)\n",
            host, endpoint_port(listen), writer->settings->framing == FRAMING_RTU, TIMEOUT_MS);
    return true;
}

static void write_serial_link(const struct writer *writer, const struct serial_settings *serial)
{
    fprintf(writer->startup,
            "# IOC_SERIAL is the device at the IOC's end of the line.\n"
            "drvAsynSerialPortConfigure(\"" LINK_PORT
            "\", \"$(IOC_SERIAL=/dev/ttyUSB0)\", 0, 0, 0)\n"
            "asynSetOption(\"" LINK_PORT "\", 0, \"baud\", \"%u\")\n"
            "asynSetOption(\"" LINK_PORT "\", 0, \"bits\", \"8\")\n"
            "asynSetOption(\"" LINK_PORT "\", 0, \"parity\", \"%s\")\n"
            "asynSetOption(\"" LINK_PORT "\", 0, \"stop\", \"%u\")\n"
            "modbusInterposeConfig(\"" LINK_PORT "\", 1, %d, 5)\n",
            serial->baud, parity_names[serial->parity], serial->stop_bits, TIMEOUT_MS);
}

/* Every record can be queued at once, as when the map changes. One that finds its queue full would
 * keep its last value and severity. */
static void write_queue_sizes(const struct writer *writer)
{
    const struct config *config = writer->request->config;
    size_t records = 2 * config->channel_names.count + 4 * config->instrument_names.count +
                     config->driver_names.count + 2 * writer->request->adapter->map.count;
    size_t size = DEFAULT_QUEUE_SIZE + 2 * records;
    fprintf(writer->startup,
            "\n# Room for every record at once. Add to these if the IOC has other records too.\n"
            "callbackSetQueueSize(%zu)\nscanOnceSetQueueSize(%zu)\n",
            size, size);
}

static bool write_all(const struct writer *writer)
{
    const struct config *config = writer->request->config;
    const struct stream_settings *streams = &writer->settings->registers.streams;
    const struct site_map *map = writer->request->adapter->map.fields;
    fprintf(writer->db,
            "# Written by `lwgate export epics` for the map checksum 0x%08X.\n"
            "# The macro P, of up to 12 characters, begins every name.\n",
            config->map_checksum);
    fputs(map ? "# Written by `lwgate export epics`. A section with a map_file needs no records "
                "here.\n"
              : "# Written by `lwgate export epics`. The records of lwgate.db stay INVALID without "
                "these,\n"
                "# which read the ports and make sure that their data is of the exported map.\n",
          writer->polling);
    fputs("# Written by `lwgate export epics`. Set MODBUS to the top folder of the EPICS modbus\n"
          "# module, R3-3 or later, and run its modbusApp on this file from this folder.\n"
          "# Run it as a user other than root, or its threads take real-time priority.\n"
          "dbLoadDatabase(\"$(MODBUS)/dbd/modbusApp.dbd\")\n"
          "modbusApp_registerRecordDeviceDriver(pdbbase)\n\n",
          writer->startup);
    if (!streams->listen.length)
        write_serial_link(writer, &streams->serial);
    else if (!write_tcp_link(writer, &streams->listen))
        return false;
    fputs(
        "\n# Port, link, unit id, function, first address, length, type, poll time in ms, label\n",
        writer->startup);
    if (map)
        write_mapped_ports(writer, map);
    for (size_t i = 0; !map && i < ARRAY_LEN(port_kinds); i++)
        for (uint32_t n = 0; n < MAX_CHANNELS;)
            n = port_kinds[i].exists(config, n) ? write_port(writer, &port_kinds[i], n) : n + 1;
    write_queue_sizes(writer);
    fputs("\ndbLoadRecords(\"lwgate.db\", \"P=" CA_USUAL_PREFIX "\")\n"
          "dbLoadRecords(\"polling.db\", \"P=" CA_USUAL_PREFIX "\")\n"
          "iocInit\n",
          writer->startup);
    return true;
}

/* A file that is kept in memory until all are complete. */
struct output_file {
    const char *name;
    FILE *out;
    char *bytes;
    size_t length;
};

static bool save(const struct export_request *request, const struct output_file *file)
{
    char path[PATH_MAX];
    text_format(path, sizeof path, "%s/%s", request->directory, file->name);
    return file_replace(path, file->bytes, file->length) ||
           diag_error(request->diag, 0, "cannot write %s: %s; give another folder with -o", path,
                      strerror(errno));
}

static void warn_of_limits(const struct export_request *request)
{
    const struct adapter_config *adapter = request->adapter;
    size_t channels = request->config->channel_names.count;
    if (adapter->map.fields)
        return;
    if (adapter->access < ACCESS_MEASURE)
        diag_note(request->diag, adapter->section->line,
                  "[%s] is read-only, so it will refuse the ACQUIRE records; set access = measure "
                  "to use them",
                  adapter->label);
    if (channels > MAX_ADVISED_CHANNELS)
        diag_warning(request->diag, adapter->section->line,
                     "an IOC needs minutes and hundreds of threads to poll %zu channels; above %d, "
                     "serve them with an [epics] section instead",
                     channels, MAX_ADVISED_CHANNELS);
}

bool modbus_export_epics(const struct export_request *request)
{
    struct output_file files[] = {
        {.name = "lwgate.db"}, {.name = "polling.db"}, {.name = "st.cmd"}};
    for (size_t i = 0; i < ARRAY_LEN(files); i++)
        files[i].out = xmemstream(&files[i].bytes, &files[i].length);
    warn_of_limits(request);
    bool good = write_all(&(struct writer){request, request->adapter->settings, .db = files[0].out,
                                           .polling = files[1].out, .startup = files[2].out});
    for (size_t i = 0; i < ARRAY_LEN(files); i++) {
        fclose(files[i].out);
        good = good && save(request, &files[i]);
        free(files[i].bytes);
    }
    return good;
}
