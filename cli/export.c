#include <errno.h>
#include <string.h>

#include "cli/commands.h"
#include "cli/instruments_csv.h"
#include "gateway/base/file.h"
#include "gateway/base/text.h"
#include "gateway/config/adapter.h"

#define FORMAT_LINE "\n  %-16s %s"

struct found_format {
    const struct adapter_kind *kind; /* NULL if it describes no bus */
    const struct export_format *format;
};

static struct found_format find_format(const char *name, char *known, size_t size)
{
    const struct export_format *own = &instruments_csv_format;
    if (strcmp(own->name, name) == 0)
        return (struct found_format){NULL, own};
    text_append(known, size, FORMAT_LINE, own->name, own->summary);
    for (const struct adapter_kind *const *kind = catalogue.adapters; *kind; kind++) {
        for (const struct export_format *format = (*kind)->exports; format && format->name;
             format++) {
            if (strcmp(format->name, name) == 0)
                return (struct found_format){*kind, format};
            text_append(known, size, FORMAT_LINE, format->name, format->summary);
        }
    }
    return (struct found_format){0};
}

/* Without a name, the first section of the kind. */
static const struct adapter_config *find_section(const struct config *config,
                                                 const struct adapter_kind *kind, const char *name)
{
    const struct adapter_config *found = NULL;
    for (size_t i = 0; i < config->adapter_count; i++) {
        const struct adapter_config *adapter = config->adapters[i];
        if (adapter->kind != kind || (name && strcmp(adapter->section->name, name) != 0))
            continue;
        if (found)
            fprintf(stderr, "lwgate: describing [%s]; for [%s], add --section %s\n", found->label,
                    adapter->label, *adapter->section->name ? adapter->section->name : "''");
        else
            found = adapter;
    }
    return found;
}

static int write_export(struct found_format choice, const struct config *config,
                        const char *section, const char *directory, bool decimal_comma)
{
    struct diag diag = config_diag(config);
    struct export_request request = {config,    find_section(config, choice.kind, section),
                                     directory, stdout,
                                     &diag,     decimal_comma};
    if (choice.kind && !request.adapter)
        return usage_error(
            &command_export, "%s has no section [%s%s%s]; add it, since it sets the addresses",
            config->path, choice.kind->name, section ? " " : "", section ? section : "");
    if (directory && !folder_make(directory))
        return failure("cannot make %s: %s", directory, strerror(errno));
    bool written = choice.format->write(&request);
    diag_print(&diag, stderr);
    return written ? EXIT_OK : EXIT_FAILED;
}

static int export(int argc, char **argv)
{
    static const struct option options[] = {{"section", required_argument, NULL, 's'},
                                            {"output", required_argument, NULL, 'o'},
                                            {"decimal-comma", no_argument, NULL, 'd'},
                                            {0}};
    const char *section = NULL, *directory = NULL;
    bool decimal_comma = false;
    for (int option; (option = next_option(&command_export, argc, argv, "o:", options)) != -1;) {
        if (option == '?')
            return EXIT_USAGE;
        if (option == 'd')
            decimal_comma = true;
        else
            *(option == 's' ? &section : &directory) = optarg;
    }
    if (argc - optind != 2)
        return usage_error(&command_export, "give a format and a configuration file");
    char known[800] = "";
    struct found_format choice = find_format(argv[optind], known, sizeof known);
    if (!choice.format)
        return usage_error(&command_export, "unknown format '%s'; use one of%s", argv[optind],
                           known);
    if (choice.format->needs_directory != (directory != NULL))
        return usage_error(&command_export,
                           directory ? "%s goes to stdout, and takes no -o" : "%s needs -o DIR",
                           choice.format->name);
    if (section && !choice.kind)
        return usage_error(&command_export, "%s describes no bus, and takes no --section",
                           choice.format->name);
    if (decimal_comma && !strstr(choice.format->name, "csv"))
        return usage_error(&command_export, "%s is not CSV, and takes no --decimal-comma",
                           choice.format->name);
    struct config *config = load_config(argv[optind + 1]);
    int status =
        config ? write_export(choice, config, section, directory, decimal_comma) : EXIT_USAGE;
    config_release(config);
    return status;
}

const struct command command_export = {
    .name = "export",
    .arguments = "FORMAT FILE [--section NAME] [-o DIR] [--decimal-comma]",
    .summary = "Write the files that a control system needs",
    .help = "Formats:\n"
            "  instruments-csv  a row for each instrument, as [instruments] reads it, to stdout\n"
            "  modbus-csv       every Modbus address, to stdout\n"
            "  epics            st.cmd and its records for the EPICS modbus module, in DIR\n"
            "  opcua-csv        every channel's OPC UA node id, to stdout\n"
            "  dbc              the CAN frames, to stdout\n\n"
            "  --section NAME   which [modbus NAME] or [can NAME], if there are several\n"
            "  --decimal-comma  CSV with semicolons and decimal commas\n\n"
            "Examples:\n"
            "  lwgate export instruments-csv gateway.conf >instruments.csv\n"
            "  lwgate export modbus-csv gateway.conf >tags.csv\n"
            "  lwgate export epics gateway.conf --section epics -o ioc\n"
            "  lwgate export dbc gateway.conf >lwgate.dbc\n",
    .run = export,
};
