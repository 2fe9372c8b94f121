#include "proto/heads.h"

const char *const rtd_head_names[] = {"A2053", "A2044", "A3022", "A2082", NULL};

const struct rtd_head rtd_heads[] = {
    [RTD_A2053] = {.bottom = DC(16),
                   .top = DC(6),
                   .element_count = 11,
                   .elements = {DC(12), DC(13), DC(14), DC(15), DC(1), DC(2), DC(3), DC(4), DC(5),
                                DC(9), DC(11)}},
    [RTD_A2044] = {.enable = DC(5),
                   .bottom = DC(16),
                   .top = DC(6),
                   .element_count = 4,
                   .elements = {DC(12), DC(13), DC(14), DC(15)}},
    [RTD_A3022] = {.enable = DC(5),
                   .bottom = DC(16),
                   .top = DC(6),
                   .element_count = 2,
                   .elements = {DC(12), DC(13)}},
    [RTD_A2082] = {.enable = DC(14),
                   .bottom = DC(1),
                   .top = DC(2),
                   .element_count = 8,
                   .elements = {DC(3), DC(4), DC(5), DC(9), DC(10), DC(11), DC(12), DC(13)}},
};
