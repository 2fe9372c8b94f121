#include "cli/probe/survey.h"

#include <stdlib.h>

#include "gateway/base/text.h"

#define MIN_SUPPLY_VOLTS 10

static const char *driver_name(const struct survey *survey, size_t driver, char name[32])
{
    return text_format(name, 32, survey->census.is_crate ? "card_%X" : "lwdaq",
                       survey->census.bases[driver]);
}

void survey_print_driver(const struct survey *survey, size_t driver, FILE *out)
{
    char name[32];
    fprintf(out, "[driver %s]\naddress = %s\n", driver_name(survey, driver, name), survey->address);
    if (survey->census.is_crate)
        fprintf(out, "base = 0x%X\n", survey->census.bases[driver]);
    if (survey->password_file && driver == 0)
        fprintf(out, "password_file = \"%s\"\n", survey->password_file);
    fprintf(out, "\n[instrument %s_supplies]\ntype = diagnostic\ndriver = %s\nperiod = 10s\n", name,
            name);
}

static void print_device(const char *driver, unsigned socket, unsigned branch, uint8_t loop)
{
    char where[40] = "", suffix[8] = "";
    if (branch) {
        text_format(where, sizeof where, ", multiplexer branch %u", branch);
        text_format(suffix, sizeof suffix, "_%u", branch);
    }
    printf("\n; Socket %u%s: ", socket, where);
    /* The round trip takes 50 ns, and 10 ns for each metre. */
    if (loop)
        printf("a device, about %g m of cable\n",
               loop > 2 ? (loop * LOOP_COUNT_NS - 50) / 10.0 : 0);
    else
        puts("a loop time of zero, which is normal for an A2053 and a fault in most others");
    printf(";[instrument %s_%u%s]\n", driver, socket, suffix);
    printf(";type =\n;driver = %s\n;socket = %u\n", driver, socket);
    if (branch)
        printf(";branch = %u\n", branch);
}

/* A device straight on a socket ignores the branch, and so answers alike on all fifteen. */
static size_t print_socket(const char *driver, unsigned socket, const uint8_t *loops)
{
    size_t answers = 0, alike = 0;
    for (unsigned branch = 1; branch <= BRANCH_COUNT; branch++) {
        answers += loops[branch] < LOOP_NO_DEVICE;
        alike += abs(loops[branch] - loops[1]) <= 1;
    }
    if (answers == BRANCH_COUNT && alike == BRANCH_COUNT) {
        print_device(driver, socket, 0, loops[1]);
        return 1;
    }
    for (unsigned branch = 1; branch <= BRANCH_COUNT; branch++)
        if (loops[branch] < LOOP_NO_DEVICE)
            print_device(driver, socket, branch, loops[branch]);
    return answers;
}

static void report_driver(const struct survey *survey, const struct engine *engine, uint16_t driver)
{
    const struct instrument_config *supplies = engine_config(engine)->instruments[driver];
    struct driver_status status = engine_driver(engine, driver);
    printf("\n; Hardware id %u, hardware version %u, firmware %u\n; Supplies:", status.hardware_id,
           status.hardware_version, status.firmware);
    for (uint32_t i = 0; i < supplies->channel_count; i += 2)
        printf("%s %+.2f V at %.1f mA", i ? "," : "",
               engine_channel(engine, supplies->channels[i].number)->value,
               engine_channel(engine, supplies->channels[i + 1].number)->value);
    putchar('\n');
    if (engine_channel(engine, supplies->channels[0].number)->value < MIN_SUPPLY_VOLTS)
        puts("; Device power seems to be off, so no device can answer. `power = on` switches it "
             "on.");
    survey_print_driver(survey, driver, stdout);
    size_t devices = 0;
    for (unsigned socket = 1; socket <= SOCKET_COUNT; socket++)
        devices +=
            print_socket(supplies->driver->name, socket, &survey->loops[driver][socket * 16]);
    if (!devices)
        puts("\n; No device answers on any socket.");
}

void survey_print(const struct survey *survey, const struct engine *engine)
{
    printf("; The relay at %s has software version %u.\n", survey->address,
           survey->census.relay_version);
    if (survey->census.is_crate)
        printf("; It is a VME interface (id %u) with %zu drivers.\n", survey->census.interface_id,
               survey->census.driver_count);
    puts("; A device cannot say what it is. To use one, uncomment its section and fill in the "
         "type.");
    for (uint16_t driver = 0; driver < survey->census.driver_count; driver++)
        report_driver(survey, engine, driver);
}
