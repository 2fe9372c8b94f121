#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "cli/commands.h"
#include "gateway/base/text.h"
#include "gateway/channels/curve.h"
#include "gateway/config/adapter.h"
#include "gateway/config/instrument.h"
#include "gateway/loader/site.h"
#include "gateway/storage/numbering.h"

enum { MAX_TABLES_SHOWN = 100 };

static void print_channels(const struct config *config)
{
    int width = 4;
    for (uint32_t i = 0; i < config->channel_span; i++)
        if (config->channels[i] && (int)strlen(config->channels[i]->name) > width)
            width = (int)strlen(config->channels[i]->name);
    printf("channel  %-*s  unit    instrument  period    max_age\n", width, "name");
    for (uint32_t i = 0; i < config->channel_span; i++) {
        const struct channel_config *channel = config->channels[i];
        if (!channel)
            continue;
        const struct source_config *source = channel->source;
        bool numbered = source->number != NO_NUMBER;
        char number[12] = "-", period[24], max_age[24] = "none";
        snprintf(period, sizeof period, "%s", numbered ? "manual" : source->type_name);
        if (numbered)
            snprintf(number, sizeof number, "%u", source->number);
        if (source->period != NEVER)
            snprintf(period, sizeof period, "%.6g s", to_seconds(source->period));
        if (channel->max_age != NEVER)
            snprintf(max_age, sizeof max_age, "%.6g s",
                     to_seconds(channel->max_age / MILLISECOND * MILLISECOND));
        printf("%7u  %-*s  %-6s  %10s  %-8s  %s\n", i, width, channel->name,
               *channel->unit ? channel->unit : "-", number, period, max_age);
    }
}

/* Channels that have the same table and unit. */
struct table_users {
    const struct channel_config *first;
    uint32_t count;
};

/* The table's own unit is not known if a scale or an offset follows it. */
static const char *table_unit(const struct channel_config *channel)
{
    return channel->scale == 1 && channel->offset == 0 ? channel->unit : "before scale and offset";
}

static void print_table(const struct table_users *users)
{
    const struct curve *table = users->first->curve;
    const char *unit = table_unit(users->first);
    bool falls = table->points[0].value > table->points[table->count - 1].value;
    printf("table of %s", users->first->name);
    if (users->count > 1)
        printf(" and %u more", users->count - 1);
    printf(": %zu points, raw %.6g to %.6g gives %.6g to %.6g%s%s\n", table->count, table->low.raw,
           table->high.raw, (falls ? table->high : table->low).value,
           (falls ? table->low : table->high).value, *unit ? " " : "", unit);
}

static void print_tables(const struct config *config)
{
    struct table_users *tables = xcalloc(config->channel_span, sizeof *tables);
    struct name_index index = {0};
    struct arena keys = {0};
    for (uint32_t i = 0; i < config->channel_span; i++) {
        const struct channel_config *channel = config->channels[i];
        if (!channel || !channel->curve || !channel->curve->points)
            continue;
        const char *key =
            arena_printf(&keys, "%" PRIx64 " %s", channel->curve->hash, table_unit(channel));
        struct table_users *unused = &tables[index.count];
        struct table_users *earlier = name_index_add(&index, key, unused);
        if (earlier)
            earlier->count++;
        else
            *unused = (struct table_users){channel, 1};
    }
    for (size_t i = 0; i < index.count && i < MAX_TABLES_SHOWN; i++)
        print_table(&tables[i]);
    if (index.count > MAX_TABLES_SHOWN)
        printf("and %zu more tables\n", index.count - MAX_TABLES_SHOWN);
    name_index_free(&index);
    arena_free(&keys);
    free(tables);
}

/* Of the shortest period, which matters most, and the worst of all. */
static void print_lateness(const struct config *config, const struct relay_config *relay)
{
    const struct instrument_config *shortest = NULL, *worst = NULL, *may_miss = NULL;
    FOR_INSTRUMENTS (each, config) {
        if (each->driver->relay != relay || each->period == NEVER || each->fast_rate)
            continue;
        if (!shortest || period_for_priority(each) < period_for_priority(shortest))
            shortest = each;
        if (!worst || each->lateness > worst->lateness)
            worst = each;
        if (each->period && each->lateness > each->period &&
            (!may_miss || each->period < may_miss->period))
            may_miss = each;
    }
    if (!worst)
        return;
    printf("  worst lateness %.3f s (%s)", to_seconds(worst->lateness), worst->name);
    if (shortest->period != worst->period)
        printf("; %.3f s at the shortest period (%s)", to_seconds(shortest->lateness),
               shortest->name);
    if (may_miss)
        printf("; at worst, %s misses a period", may_miss->name);
    putchar('\n');
}

static void print_plan(const struct config *config)
{
    print_channels(config);
    putchar('\n');
    print_tables(config);
    for (uint32_t i = 0; i < config->fast_count; i++) {
        const struct instrument_config *fast = config->fast[i];
        uint32_t whole = fast->fast_rate / BLOCKS_PER_SECOND;
        printf("fast channel %s: %u Hz, coverage %.1f%% (%u of %u samples a block)\n", fast->name,
               fast->fast_rate, 100.0 * fast->fast_count / whole, fast->fast_count, whole);
    }
    for (size_t i = 0; i < config->relay_count; i++) {
        const struct relay_config *relay = config->relays[i];
        printf("relay %s (driver", relay->address);
        for (size_t slot = 0; slot < relay->driver_count; slot++)
            printf("%s %u %s", slot ? "," : "", relay->drivers[slot]->number,
                   relay->drivers[slot]->name);
        printf("): load %.1f%%, round %.3f s\n", 100 * relay->load, to_seconds(relay->round_time));
        print_lateness(config, relay);
    }
    for (uint32_t i = 0; i < config->source_count; i++)
        if (config->sources[i]->kind->print_plan)
            config->sources[i]->kind->print_plan(config->sources[i], stdout);
    for (size_t i = 0; i < config->adapter_count; i++) {
        const struct adapter_config *adapter = config->adapters[i];
        if (!adapter->kind->internal)
            printf("[%s]: access %s\n", adapter->label, access_name(adapter->access));
        if (adapter->kind->print_plan)
            adapter->kind->print_plan(adapter, config, stdout);
    }
    printf("%zu channels, map checksum 0x%08X\n", config->channel_names.count,
           config->map_checksum);
}

static void print_section(const struct section *section, const struct diag *diag)
{
    char text[4200];
    text_format(text, sizeof text, "[%s %s]", section->kind, section->name);
    printf("%-32s ; %s\n", text, diag_origin(diag, section->line).text);
    for (const struct ini_entry *entry = section->entries; entry; entry = entry->next) {
        text_format(text, sizeof text, "%s = %s", entry->key, entry->value);
        text_make_printable(text);
        printf("%-32s ; %s\n", text, diag_origin(diag, entry->line).text);
    }
}

/* Its own keys, and those that [channel] sections give its channels. */
static int show_source(const struct config *config, const char *name)
{
    const struct source_config *source = NULL;
    for (uint32_t i = 0; i < config->source_count && !source; i++)
        source = strcmp(config->sources[i]->name, name) == 0 ? config->sources[i] : NULL;
    if (!source)
        return usage_error(&command_check, "%s has no instrument %s", config->path, name);
    struct diag diag = config_diag(config);
    struct channel_sections *sections = channel_sections_new(config->sections);
    print_section(source->section, &diag);
    for (uint32_t i = 0; i < source->channel_count; i++) {
        const struct section *merged = channel_sections_merge(sections, source->channels[i].name);
        if (merged) {
            putchar('\n');
            print_section(merged, &diag);
        }
    }
    channel_sections_free(sections);
    return EXIT_OK;
}

static int check_numbering(const struct config *config, bool accept)
{
    struct diag diag = config_diag(config);
    struct numbering *numbering = numbering_new();
    int status = EXIT_OK;
    if (accept ? !approval_give(config, &diag) : !numbering_load(numbering, config, &diag))
        status = EXIT_FAILED;
    else if (!numbering_allows(numbering, config, &diag))
        status = EXIT_USAGE;
    diag_print(&diag, stderr);
    numbering_free(numbering);
    return status;
}

static int check(int argc, char **argv)
{
    static const struct option options[] = {{"accept", no_argument, NULL, 'a'},
                                            {"quiet", no_argument, NULL, 'q'},
                                            {"show", required_argument, NULL, 's'},
                                            {0}};
    const char *shown = NULL;
    bool accept = false, quiet = false;
    for (int option; (option = next_option(&command_check, argc, argv, "", options)) != -1;) {
        if (option == '?')
            return EXIT_USAGE;
        if (option == 's')
            shown = optarg;
        else
            *(option == 'a' ? &accept : &quiet) = true;
    }
    if (argc - optind != 1)
        return usage_error(&command_check, "give one configuration file");
    struct config *config = load_config(argv[optind]);
    if (!config)
        return EXIT_USAGE;
    int status = shown ? show_source(config, shown) : EXIT_OK;
    if (!quiet && !shown)
        print_plan(config);
    fflush(stdout);
    if (status == EXIT_OK)
        status = check_numbering(config, accept);
    if (accept && status == EXIT_OK)
        puts("This numbering is accepted for the next reload or start.");
    config_release(config);
    return status;
}

const struct command command_check = {
    .name = "check",
    .arguments = "[--accept] [--quiet] [--show NAME] FILE",
    .summary = "Find the mistakes in a configuration, and show its channels and load",
    .help = "Contacts nothing. Errors and warnings go to stderr, as FILE:LINE: cause; remedy.\n"
            "A relay's load is the share of its time that the periods ask for. Its round is the\n"
            "time that it needs to read each periodic instrument once. A [cycle] is shown with\n"
            "the time that it takes when nothing else wants its relays.\n\n"
            "  --accept      approve other meanings for known numbers or mapped addresses\n"
            "  --quiet       print only errors and warnings\n"
            "  --show NAME   print one instrument's keys, and the file and line of each\n\n"
            "Examples:\n"
            "  lwgate check gateway.conf\n"
            "  lwgate check --show rtd gateway.conf\n"
            "  lwgate check --accept gateway.conf && systemctl reload lwgate\n",
    .run = check,
};
