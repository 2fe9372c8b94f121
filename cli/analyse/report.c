#include "cli/analyse/report.h"

#include <math.h>
#include <string.h>

#include "adapters/common/command.h"
#include "gateway/base/csv.h"
#include "gateway/channels/channel.h"

static bool is_table(enum report_format format)
{
    return format == REPORT_CSV || format == REPORT_CSV_COMMA;
}

static struct csv csv_for(FILE *out, enum report_format format)
{
    return (struct csv){.out = out,
                        .style = format == REPORT_CSV ? CSV_DECIMAL_POINT : CSV_DECIMAL_COMMA};
}

void report_heading(FILE *out, enum report_format format)
{
    struct csv csv = csv_for(out, format);
    if (is_table(format))
        csv_heading(&csv, "file,channel,value,unit,quality");
}

static void print_channel(FILE *out, enum report_format format, const char *name,
                          const struct channel *channel)
{
    const char *part = strchr(channel->config->name, '.') + 1;
    const char *quality = quality_name(status_quality(channel->status));
    if (format == REPORT_LINES) {
        fprintf(out, "%s ", name);
        print_reading(out, part, channel->value, channel->config->unit, quality);
    } else if (is_table(format)) {
        struct csv csv = csv_for(out, format);
        csv_text(&csv, name);
        csv_text(&csv, part);
        csv_number(&csv, "%.10g", channel->value);
        csv_text(&csv, channel->config->unit);
        csv_text(&csv, quality);
        csv_end_row(&csv);
    }
}

static bool print_channels(FILE *out, enum report_format format, const char *name,
                           const struct analysed_file *file)
{
    bool good = true;
    for (uint32_t i = 0; i < file->instrument->channel_count; i++) {
        struct channel channel = {.config = &file->instrument->channels[i], .value = NAN};
        channel_measure(&channel, file->findings.readings[i], (struct moment){0});
        print_channel(out, format, name, &channel);
        good &= channel_is_good(&channel);
    }
    return good;
}

bool report_file(FILE *out, FILE *complaints, enum report_format format, const char *name,
                 const struct analysed_file *file)
{
    bool good = file->decoded.image && print_channels(out, format, name, file);
    const char *cause = !file->decoded.image   ? file->decoded.fault
                        : file->findings.cause ? file->findings.cause
                                               : "a value is outside its calibration";
    if (file->warning)
        fprintf(complaints, "lwgate: %s: warning: %s\n", name, file->warning);
    if (!good)
        fprintf(complaints, "lwgate: %s: %s\n", name, cause);
    if (format == REPORT_ACQUISIFIER && *file->findings.line)
        fprintf(out, "%s %s\n", name, file->findings.line);
    else if (format == REPORT_ACQUISIFIER)
        fprintf(out, "ERROR: %s in %s.\n", cause, name);
    return good;
}
