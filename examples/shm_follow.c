/* Follows a slow or fast channel with the handle API, through the gateway's restarts.
 *   cc -Iinclude examples/shm_follow.c build/libdaqnet.a && ./a.out wave */
#include <stdio.h>

#include <lwgate/daqnet.h>

static int show_reading(struct daqnet *gateway, const struct daqnet_channel *channel)
{
    struct daqnet_reading reading;
    int result = daqnet_wait_second(gateway, -1);
    if (result == DAQNET_OK)
        result = daqnet_read(gateway, channel, &reading);
    if (result == DAQNET_OK)
        printf("%.3f %s, status 0x%02x\n", reading.value, channel->unit, reading.status);
    return result;
}

static int show_block(struct daqnet *gateway, const struct daqnet_channel *channel)
{
    struct daqnet_block block;
    uint32_t missed;
    int result = daqnet_wait_block(gateway, -1, &missed);
    if (result == DAQNET_OK)
        result = daqnet_read_block(gateway, channel, &block);
    if (result == DAQNET_OK)
        printf("%u samples %lld ns apart, status %d, %u blocks missed\n", block.count,
               (long long)block.period_ns, block.status, missed);
    return result;
}

int main(int argc, char **argv)
{
    struct daqnet *gateway = daqnet_open(NULL);
    if (!gateway) {
        perror("cannot attach to the gateway");
        return 1;
    }
    struct daqnet_channel channel;
    for (int result = DAQNET_OK; result != DAQNET_NOT_FOUND; fflush(stdout)) {
        result = daqnet_find(gateway, argc > 1 ? argv[1] : "rtd.2", &channel);
        if (result == DAQNET_OK)
            result = channel.fast ? show_block(gateway, &channel) : show_reading(gateway, &channel);
        else if (result != DAQNET_NOT_FOUND)
            daqnet_wait_second(gateway, -1);
        if (result != DAQNET_OK)
            puts(daqnet_result_text(result));
    }
    daqnet_close(gateway);
    return 1;
}
