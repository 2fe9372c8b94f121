#include "adapters/can/netdev.h"

#include <net/if.h>
#include <net/if_arp.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <unistd.h>

#include <linux/ethtool.h>
#include <linux/sockios.h>

static bool is_virtual(int fd, struct ifreq *request)
{
    struct ethtool_drvinfo driver = {.cmd = ETHTOOL_GDRVINFO};
    request->ifr_data = (char *)&driver;
    return ioctl(fd, SIOCETHTOOL, request) == 0 &&
           (strcmp(driver.driver, "vcan") == 0 || strcmp(driver.driver, "vxcan") == 0);
}

struct netdev netdev_find(const char *name)
{
    struct netdev found = {0};
    struct ifreq request = {0};
    snprintf(request.ifr_name, sizeof request.ifr_name, "%s", name);
    int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return found;
    if (strlen(name) < IFNAMSIZ && ioctl(fd, SIOCGIFINDEX, &request) == 0) {
        found.index = (unsigned)request.ifr_ifindex;
        found.is_can =
            ioctl(fd, SIOCGIFHWADDR, &request) == 0 && request.ifr_hwaddr.sa_family == ARPHRD_CAN;
        found.up = ioctl(fd, SIOCGIFFLAGS, &request) == 0 && (request.ifr_flags & IFF_UP);
        found.is_virtual = is_virtual(fd, &request);
    }
    close(fd);
    return found;
}
