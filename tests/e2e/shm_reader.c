/* A reader with the classic calls, in C that is also C++, which a test drives line by line:
 * "find NAME", "list", "slow" and "fast" make that call, and "show" makes none. Each answer ends
 * with the state of the channel that was last found. */
#include <stdio.h>
#include <string.h>

#include <lwgate/daqnet_layout.h>

static struct dataInfo info;
static int offset;

static void show(void)
{
    if (!info.dataPtr) {
        puts("");
    } else if (strcmp(info.dataBlock, "Slow") == 0) {
        const struct slowData *slow = (const struct slowData *)info.dataPtr;
        printf(" %s %d %f %s %lld\n", info.chName, slow->status, slow->data, slow->engUnits,
               (long long)slow->timeNs);
    } else {
        const int *status = (const int *)(info.dataPtr + offset);
        printf(" %s %d", info.chName, *status);
        for (int i = 0; i < info.rate / 16; i++)
            printf(" %d", ((const short *)(status + 1))[i]);
        puts("");
    }
}

static void list(void)
{
    struct dataInfo *all;
    int count;
    printf("%d ", daqnetChannelList(&all, &count));
    for (int i = 0; i < count; i++)
        printf("%d:%s:%s:%s:%d,", all[i].chNum, all[i].chName, all[i].type, all[i].dataBlock,
               all[i].rate);
}

static void fast(void)
{
    int slow;
    int result = daqnetDataRdyFast(&slow);
    offset = result < 0 ? offset : result;
    printf("%d %d %d", result, slow, daqnetBlocksMissed());
}

int main(void)
{
    for (char line[128], name[128]; fgets(line, sizeof line, stdin); fflush(stdout)) {
        if (sscanf(line, "find %127s", name) == 1)
            printf("%d", daqnetChannelFind(name, &info));
        else if (strcmp(line, "slow\n") == 0)
            printf("%d", daqnetDataRdySlow());
        else if (strcmp(line, "fast\n") == 0)
            fast();
        else if (strcmp(line, "list\n") == 0)
            list();
        show();
    }
    return 0;
}
