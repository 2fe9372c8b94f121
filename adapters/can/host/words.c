#include <math.h>

#include "adapters/can/host/actions.h"

bool can_parse_integer(const char *text, uint32_t min, uint32_t max, uint32_t *value)
{
    double number;
    if (!parse_number(text, min, max, &number) || number != floor(number))
        return false;
    *value = (uint32_t)number;
    return true;
}

void can_print_bytes(const uint8_t *bytes, size_t count)
{
    for (size_t i = 0; i < count; i++)
        printf(i ? " %02X" : "%02X", bytes[i]);
    putchar('\n');
}
