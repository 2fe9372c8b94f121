/* A reading from /api/channels, as a line, JSON or CSV. */
#include "adapters/http/client/remote.h"
#include "gateway/base/text.h"
#include "proto/bytes.h"

const char *reading_text(const cJSON *reading, const char *key)
{
    return cJSON_GetStringValue(cJSON_GetObjectItemCaseSensitive(reading, key));
}

double reading_number(const cJSON *reading, const char *key)
{
    return cJSON_GetNumberValue(cJSON_GetObjectItemCaseSensitive(reading, key));
}

bool reading_is_valid(const cJSON *reading)
{
    static const char *const texts[] = {"name", "unit", "quality", "alarm"};
    for (size_t i = 0; i < ARRAY_LEN(texts); i++) {
        const char *text = reading_text(reading, texts[i]);
        if (!text || !text_is_printable(text))
            return false;
    }
    double number = reading_number(reading, "number");
    return number >= 0 && number < MAX_CHANNELS && cJSON_HasObjectItem(reading, "value");
}

static struct csv csv_for(const struct remote *remote)
{
    return (struct csv){.out = stdout, .style = remote->csv_style};
}

void reading_print_heading(const struct remote *remote)
{
    struct csv csv = csv_for(remote);
    if (remote->format == FORMAT_CSV)
        csv_heading(&csv, "number,name,value,unit,quality,alarm,time");
}

static void print_csv(const struct remote *remote, const cJSON *reading)
{
    struct csv csv = csv_for(remote);
    csv_number(&csv, "%.0f", reading_number(reading, "number"));
    csv_text(&csv, reading_text(reading, "name"));
    csv_number(&csv, "%.10g", reading_number(reading, "value"));
    csv_text(&csv, reading_text(reading, "unit"));
    csv_text(&csv, reading_text(reading, "quality"));
    csv_text(&csv, reading_text(reading, "alarm"));
    csv_number(&csv, "%.3f", reading_number(reading, "time"));
    csv_end_row(&csv);
}

static void print_json(const cJSON *reading)
{
    char *text = must(cJSON_PrintUnformatted(reading));
    fputs(text, stdout);
    cJSON_free(text);
}

static void print_line(const cJSON *reading)
{
    print_reading(stdout, reading_text(reading, "name"), reading_number(reading, "value"),
                  reading_text(reading, "unit"), reading_text(reading, "quality"));
}

void reading_print(const struct remote *remote, const cJSON *reading)
{
    if (remote->format == FORMAT_CSV)
        print_csv(remote, reading);
    else if (remote->format == FORMAT_JSON)
        print_json(reading);
    else
        print_line(reading);
}
