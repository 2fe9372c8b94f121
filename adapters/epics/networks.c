#include "adapters/epics/networks.h"

#include <ifaddrs.h>
#include <net/if.h>

static in_addr_t address_in(const struct sockaddr *address)
{
    return address ? ((const struct sockaddr_in *)(const void *)address)->sin_addr.s_addr : 0;
}

/* 0 if it has none. On a line to one peer, that peer stands in. */
static in_addr_t broadcast_of(const struct ifaddrs *interface)
{
    in_addr_t own = address_in(interface->ifa_addr), given = address_in(interface->ifa_broadaddr);
    in_addr_t broadcast = given && given != own ? given : own | ~address_in(interface->ifa_netmask);
    return broadcast == own ? 0 : broadcast;
}

static bool is_served(const struct ifaddrs *interface, const struct endpoint *listen)
{
    if (!interface->ifa_addr || interface->ifa_addr->sa_family != AF_INET)
        return false;
    if (endpoint_is_wildcard(listen))
        return interface->ifa_flags & IFF_UP;
    if (endpoint_is_loopback(listen))
        return (interface->ifa_flags & IFF_LOOPBACK) &&
               ntohl(address_in(interface->ifa_addr)) == INADDR_LOOPBACK;
    return address_in(interface->ifa_addr) == listen->address.v4.sin_addr.s_addr;
}

size_t broadcast_addresses(const struct endpoint *listen, struct in_addr out[MAX_NETWORKS])
{
    struct ifaddrs *all;
    size_t count = 0;
    if (getifaddrs(&all) != 0)
        return 0;
    for (const struct ifaddrs *each = all; each && count < MAX_NETWORKS; each = each->ifa_next) {
        in_addr_t broadcast = is_served(each, listen) ? broadcast_of(each) : 0;
        for (size_t i = 0; i < count; i++)
            if (out[i].s_addr == broadcast)
                broadcast = 0;
        if (broadcast)
            out[count++].s_addr = broadcast;
    }
    freeifaddrs(all);
    return count;
}
