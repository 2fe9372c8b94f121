#include "adapters/can/frame_text.h"

#include <math.h>

#include "gateway/base/text.h"
#include "gateway/config/instrument.h"
#include "proto/bytes.h"
#include "proto/hlp.h"
#include "proto/status.h"

#define ADD(...) text_append(frame->text, CAN_FRAME_TEXT_SIZE, __VA_ARGS__)

enum { ANY = -1 };

struct frame {
    const uint8_t *data;
    unsigned length;
    const struct config *config;
    char *text;
};

static const struct channel_config *add_channel(const struct frame *frame, uint16_t number)
{
    const struct channel_config *channel =
        frame->config ? config_channel(frame->config, number) : NULL;
    ADD(" channel %u%s%s", number, channel ? " " : "", channel ? channel->name : "");
    return channel;
}

static void add_status(const struct frame *frame, uint8_t status)
{
    enum alarm alarm = status_alarm(status);
    ADD(" %s", quality_name(status_quality(status)));
    if (alarm_is_raised(alarm))
        ADD(" alarm %s", alarm_name(alarm));
}

static void add_reading(const struct frame *frame, struct hlp_reading reading)
{
    const struct channel_config *channel = add_channel(frame, reading.channel);
    ADD(" %.7g", isnan(reading.value) ? NAN : reading.value);
    if (channel && *channel->unit)
        ADD(" %s", channel->unit);
    add_status(frame, reading.status);
}

static void data(const struct frame *frame)
{
    add_reading(frame, hlp_get_data(frame->data));
    ADD(" count %u", hlp_get_data(frame->data).count);
}

static void channel_reply(const struct frame *frame)
{
    add_reading(frame, hlp_get_read_reply(frame->data));
}

static void channel_request(const struct frame *frame)
{
    add_channel(frame, get_le16(frame->data + 1));
}

static void channel_alert(const struct frame *frame)
{
    channel_request(frame);
    add_status(frame, frame->data[3]);
}

static void acquire(const struct frame *frame)
{
    uint16_t number = get_le16(frame->data + 1);
    const struct source_config *instrument =
        frame->config ? config_source(frame->config, number) : NULL;
    ADD(" acquire instrument %u%s%s", number, instrument ? " " : "",
        instrument ? instrument->name : "");
}

static void link_alert(const struct frame *frame)
{
    ADD(" driver %u %s", frame->data[1], driver_state_name((enum driver_state)frame->data[2]));
}

static void outcome(const struct frame *frame)
{
    ADD(" outcome %s, %u bytes", result_name((enum result_code)frame->data[1]),
        get_le32(frame->data + 2));
}

static void result_request(const struct frame *frame)
{
    ADD(" result from byte %u", get_le32(frame->data) >> 8);
}

static void health(const struct frame *frame)
{
    ADD(" health 0x%02X checksum 0x%08X heartbeat %u", frame->data[1], get_le32(frame->data + 2),
        get_le16(frame->data + 6));
}

static void job(const struct frame *frame)
{
    ADD(" job %u branch %u type %u element %u command 0x%04X", frame->data[2], frame->data[1],
        frame->data[3], frame->data[4], get_le16(frame->data + 5));
}

static void loop_time(const struct frame *frame)
{
    ADD(" loop %u ns", get_le16(frame->data + 1));
}

static void block_end(const struct frame *frame)
{
    ADD(" block-end %s, %u bytes, sum %u", hlp_status_name(frame->data[1]),
        get_le16(frame->data + 2), get_le32(frame->data + 4));
}

static void add_address(const struct frame *frame)
{
    static const char *const names[UINT8_MAX + 1] = {
        [HLP_BLOCK_START] = "block-start",
        [HLP_BLOCK_DATA] = "block-data",
        [HLP_BLOCK_END] = "block-end",
        [HLP_CHANNEL] = "channel",
        [HLP_OUTCOME] = "outcome",
        [HLP_RESULT] = "result",
        [HLP_DRIVER] = "register",
        [HLP_JOB] = "job",
        [HLP_LOOP] = "loop",
        [HLP_OPERATE] = "operate",
        [HLP_HEALTH] = "health",
        [HLP_BOARD_STATUS] = "board-status",
        [HLP_FIRMWARE] = "firmware",
        [HLP_SERIAL] = "serial",
        [HLP_SWITCHES] = "switches",
        [HLP_STATE] = "state",
        [HLP_UPTIME] = "uptime",
        [HLP_STARTED] = "started",
    };
    if (names[frame->data[0]])
        ADD(" %s", names[frame->data[0]]);
    else
        ADD(" address %02X", frame->data[0]);
}

static void write_status(const struct frame *frame)
{
    if (frame->data[0] == HLP_CHANNEL)
        ADD(" acquire");
    else
        add_address(frame);
    ADD(" %s", hlp_status_name(frame->data[1]));
}

static void refused_read(const struct frame *frame)
{
    add_address(frame);
    ADD(" not served");
}

static void plain_bytes(const struct frame *frame)
{
    add_address(frame);
    for (unsigned i = 1; i < frame->length; i++)
        ADD(" %02X", frame->data[i]);
}

/* The first row that fits counts. */
static const struct form {
    int command, address, length;
    void (*describe)(const struct frame *frame);
} forms[] = {
    {HLP_DATA, ANY, 8, data},
    {HLP_READ, HLP_CHANNEL, 3, channel_request},
    {HLP_READ, HLP_RESULT, 4, result_request},
    {HLP_READ_REPLY, HLP_CHANNEL, 8, channel_reply},
    {HLP_READ_REPLY, HLP_OUTCOME, 6, outcome},
    {HLP_READ_REPLY, HLP_LOOP, 3, loop_time},
    {HLP_READ_REPLY, HLP_HEALTH, 8, health},
    {HLP_READ_REPLY, ANY, 1, refused_read},
    {HLP_WRITE, HLP_CHANNEL, 3, acquire},
    {HLP_WRITE, HLP_JOB, 7, job},
    {HLP_WRITE_REPLY, HLP_BLOCK_END, 8, block_end},
    {HLP_WRITE_REPLY, ANY, 2, write_status},
    {HLP_ALERT, HLP_CHANNEL, 4, channel_alert},
    {HLP_ALERT, HLP_DRIVER, 3, link_alert},
    {ANY, ANY, ANY, plain_bytes},
};

static bool fits(int wanted, int actual)
{
    return wanted == ANY || wanted == actual;
}

void can_frame_text(const struct can_message *message, const struct config *config,
                    char text[CAN_FRAME_TEXT_SIZE])
{
    const struct frame *frame = &(struct frame){message->data, message->length, config, text};
    text_format(text, CAN_FRAME_TEXT_SIZE, "%0*X#", message->extended ? 8 : 3, message->id);
    for (unsigned i = 0; i < message->length; i++)
        ADD("%02X", message->data[i]);
    struct hlp_route route;
    if (!hlp_decode_route(message, &route)) {
        ADD(" of another protocol");
        return;
    }
    ADD(route.node == HLP_BROADCAST ? " all nodes" : " node 0x%02X", route.node);
    if (route.via)
        ADD(" via 0x%02X", route.via);
    ADD(" %s", hlp_command_name(route.command));
    if (message->length == 0 || (route.command == HLP_DATA && message->length != 8))
        return;
    const struct form *form = forms;
    while (!fits(form->command, route.command) || !fits(form->address, message->data[0]) ||
           !fits(form->length, message->length))
        form++;
    form->describe(frame);
}
