#include "adapters/trx/trx.h"

#include <stdlib.h>

#include "adapters/common/registers/server.h"
#include "gateway/base/text.h"
#include "proto/trx.h"

enum { HEAD_WORDS = 2 }; /* of a write, and of a reply */

_Static_assert((int)TRX_FRAME_BYTES <= STREAM_MAX_REPLY, "a reply fits");

struct frame {
    size_t count; /* may be one more than fits */
    uint16_t words[TRX_FRAME_WORDS];
};

/* Of one stream. */
struct line {
    struct trx_receiver receiver;
    bool training; /* this frame lost its first word to that */
    struct frame request;
};

static const struct key keys[] = {REGISTER_KEYS("16", "never", "115200", "none"), {0}};

static enum trx_status read_words(const struct register_server *server, const struct frame *request,
                                  struct frame *reply)
{
    uint32_t first = request->words[1], count = request->words[2];
    if (request->count != 3 || count == 0 || count > TRX_FRAME_WORDS - HEAD_WORDS)
        return TRX_BAD_LENGTH;
    if (first + count > REGISTER_COUNT)
        return TRX_BAD_ADDRESS;
    registers_read(server->space, 0, first, count, reply->words + HEAD_WORDS);
    reply->count += count;
    return TRX_SUCCESS;
}

static enum trx_status write_words(const struct register_server *server,
                                   const struct frame *request, const char *peer)
{
    static const enum trx_status statuses[] = {
        [WRITE_DONE] = TRX_SUCCESS,
        [WRITE_NOT_WRITABLE] = TRX_BAD_ADDRESS,
        [WRITE_BUSY] = TRX_BUSY,
    };
    if (request->count <= HEAD_WORDS || request->count > TRX_FRAME_WORDS)
        return TRX_BAD_LENGTH;
    uint32_t count = (uint32_t)request->count - HEAD_WORDS;
    const uint16_t *words = request->words + HEAD_WORDS;
    return statuses[registers_write(server->space, request->words[1], count, words, peer)];
}

/* Leaves `reply` empty if not even the request's first word arrived. */
static enum stream_result answer(const struct register_server *server, const struct line *line,
                                 bool damaged, const char *peer, struct frame *reply)
{
    const struct frame *request = &line->request;
    uint16_t first = request->words[0];
    if (line->training || (!damaged && request->count == 1 && first == TRX_TRAIN)) {
        reply->words[reply->count++] = TRX_TRAIN;
        return STREAM_SERVED;
    }
    reply->count = request->count ? HEAD_WORDS : 0;
    enum trx_status status = TRX_UNKNOWN_REQUEST;
    if (damaged)
        status = TRX_DAMAGED;
    else if (first == TRX_READ)
        status = read_words(server, request, reply);
    else if (first == TRX_WRITE)
        status = write_words(server, request, peer);
    reply->words[0] = first;
    reply->words[1] = (uint16_t)status;
    if (damaged)
        return STREAM_DAMAGED;
    return status == TRX_SUCCESS ? STREAM_SERVED : STREAM_REFUSED;
}

static void append(struct frame *frame, uint16_t word)
{
    if (frame->count < TRX_FRAME_WORDS)
        frame->words[frame->count] = word;
    frame->count += frame->count <= TRX_FRAME_WORDS;
}

static enum stream_result serve(void *context, struct stream_request *input)
{
    struct line *line = input->state;
    enum trx_event event = TRX_NOTHING;
    while (event != TRX_FRAME_END && event != TRX_FRAME_ERROR) {
        if (input->used == input->length)
            return STREAM_NONE;
        uint16_t word;
        event = trx_receive(&line->receiver, input->bytes[input->used++], &word);
        line->training |= event == TRX_TRAINED;
        if (event == TRX_WORD)
            append(&line->request, word);
    }
    struct frame reply = {0};
    enum stream_result result =
        answer(context, line, event == TRX_FRAME_ERROR, input->peer, &reply);
    if (reply.count)
        input->reply_length = trx_send_frame(reply.words, reply.count, input->reply);
    line->training = false;
    line->request.count = 0;
    return result;
}

static struct adapter *open_trx(struct engine *engine, const struct adapter_config *self,
                                struct diag *diag)
{
    struct register_server *server = NEW(struct register_server);
    struct stream_protocol protocol = {serve, server, .state_size = sizeof(struct line)};
    if (register_server_open(server, engine, self, &protocol, &protocol, diag))
        return (struct adapter *)server;
    free(server);
    return NULL;
}

static void check(const struct adapter_config *self, const struct config *config, struct diag *diag)
{
    register_server_check(self, config, CHANNELS_PER_PAGE, diag);
}

static bool locate(const struct adapter_config *self, const struct channel_config *channel,
                   char *text, size_t size)
{
    text_format(text, size, "register %u", register_address(&channel_block, channel->number));
    return channel->number < CHANNELS_PER_PAGE;
}

static void print_example(const struct adapter_config *self, const struct channel_config *channel,
                          FILE *out)
{
    struct endpoint address;
    if (register_server_local_address(self, &address))
        fprintf(out, "    LWGATE_TRX0=%s build/examples/trx_master %u\n", address.text,
                channel->number);
}

const struct adapter_kind trx_adapter = {
    .name = "trx",
    .keys = keys,
    .settings_size = sizeof(struct register_settings),
    .listens = true,
    .check = check,
    .open = open_trx,
    .close = register_server_close,
    .health = register_server_health,
    .locate = locate,
    .print_example = print_example,
};
