/* Requests, through the decoder and the relay's messages into simulated hardware. */
#include <assert.h>
#include <string.h>

#include "gateway/loader/load.h"
#include "gateway/lwdaq/instruments/instrument.h"
#include "gateway/lwdaq/simulator/relay/messages.h"
#include "gateway/lwdaq/simulator/simulation.h"
#include "tests/fuzz/fuzz.h"

enum { MAX_PIECES = 40 };

static const char site[] = "[driver d]\naddress=sim\n"
                           "[device a]\ndriver=d\nsocket=1\nmodel=A2053\nvalues=20\nrepeater=yes\n"
                           "[device b]\ndriver=d\nsocket=2\nmodel=A2057\nbranch=3\n"
                           "[device c]\ndriver=d\nsocket=3\nmodel=A2060\n"
                           "[device e]\ndriver=d\nsocket=4\nmodel=A2065\n"
                           "[device f]\ndriver=d\nsocket=5\nmodel=A2051\nspots=1000 1000\n"
                           "[device g]\ndriver=d\nsocket=6\nmodel=multisource\n";

static void check_round_trip(const struct lwdaq_request *request)
{
    uint8_t frame[LWDAQ_MAX_REQUEST];
    char line[64];
    struct lwdaq_request again;
    size_t used, size = lwdaq_encode(request, frame);
    enum lwdaq_result result = lwdaq_decode(frame, size, &again, &used);
    assert(result == LWDAQ_OK && used == size && again.id == request->id &&
           again.address == request->address && again.length == request->length);
    lwdaq_describe(request, line, sizeof line);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const struct adapter_kind *const no_adapters[] = {NULL};
    static struct config *config;
    static struct loop *loop;
    static struct sim_session session;
    if (!config) {
        config = config_parse(site, sizeof site - 1,
                              &(struct catalogue){no_adapters, instrument_types, source_kinds},
                              &(struct diag){.file = "site"});
        loop = loop_new();
    }
    struct simulation *simulation = simulation_new(loop, config);
    struct sim_relay relay;
    sim_relay_init(&relay, &(struct sim_relay_options){
                               .name = "d",
                               .password = "p",
                               .hardware = simulation_hardware(simulation, config->relays[0])});
    session =
        (struct sim_session){.relay = &relay, .clock = clock_now(), .piece_limit = REPLY_PIECE};

    struct lwdaq_request request;
    int pieces = 0;
    for (size_t used; pieces < MAX_PIECES && lwdaq_decode(data, size, &request, &used) == LWDAQ_OK;
         data += used, size -= used) {
        check_round_trip(&request);
        while (message_run(&session, &request) == MESSAGE_AGAIN && ++pieces < MAX_PIECES)
            session.reply_length = 0;
        session.reply_length = session.done = 0;
        session.begun = false;
    }
    simulation_free(simulation);
    session.relay = NULL;
    return 0;
}
