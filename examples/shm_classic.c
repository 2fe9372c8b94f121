/* Prints a slow channel at the next whole second, with the classic calls.
 *   cc -Iinclude examples/shm_classic.c build/libdaqnet.a && ./a.out rtd.2 */
#include <stdio.h>

#include <lwgate/daqnet.h>

int main(int argc, char **argv)
{
    struct dataInfo info;
    if (daqnetChannelFind(argc > 1 ? argv[1] : "rtd.2", &info) != 0 || info.rate != 1 ||
        daqnetDataRdySlow() != 0) {
        fputs("no gateway has that slow channel\n", stderr);
        return 1;
    }
    const struct slowData *slow = (const struct slowData *)info.dataPtr;
    printf("%s %.3f %s, status 0x%02x\n", info.chName, slow->data, slow->engUnits, slow->status);
    return DAQNET_QUALITY(slow->status) != DAQNET_GOOD;
}
