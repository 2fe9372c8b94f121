/* A reading from /api/channels, as a line, JSON or CSV. */
#include <math.h>
#include <string.h>

#include "cli/remote.h"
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

void reading_print_heading(enum reading_format format)
{
    if (format == FORMAT_CSV)
        puts("number,name,value,unit,quality,alarm,time");
}

static void print_csv_text(const char *text)
{
    bool quoted = strpbrk(text, ",\"");
    fputs(quoted ? ",\"" : ",", stdout);
    if (*text && strchr("=+-@", *text))
        putchar('\''); /* or a spreadsheet would run it as a formula */
    for (; *text; text++) {
        if (*text == '"')
            putchar('"');
        putchar(*text);
    }
    if (quoted)
        putchar('"');
}

static void print_csv(const cJSON *reading)
{
    double value = reading_number(reading, "value"), time = reading_number(reading, "time");
    printf("%.0f", reading_number(reading, "number"));
    print_csv_text(reading_text(reading, "name"));
    putchar(',');
    if (!isnan(value))
        printf("%.10g", value);
    print_csv_text(reading_text(reading, "unit"));
    print_csv_text(reading_text(reading, "quality"));
    print_csv_text(reading_text(reading, "alarm"));
    putchar(',');
    if (!isnan(time))
        printf("%.3f", time);
    putchar('\n');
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

void reading_print(enum reading_format format, const cJSON *reading)
{
    static void (*const printers[])(const cJSON *) = {
        [FORMAT_LINES] = print_line, [FORMAT_JSON] = print_json, [FORMAT_CSV] = print_csv};
    printers[format](reading);
}
