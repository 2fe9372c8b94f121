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

const char *const io_head_names[] = {"", "A2057", "A2081", NULL};

const struct io_head io_heads[] = {
    [IO_A2057] = {.zero_volts = A2057_ZERO_VOLTS,
                  .five_volts = A2057_FIVE_VOLTS,
                  .inputs = {A2057_INPUT_1, A2057_INPUT_2},
                  .sources = A2057_ZERO_VOLTS | A2057_FIVE_VOLTS | A2057_INPUT_1 | A2057_INPUT_2,
                  .high_gain = A2057_HIGH_GAIN,
                  .max_outputs = 15},
    [IO_A2081] = {.zero_volts = DC(4),
                  .five_volts = DC(4) | DC(5) | DC(6),
                  .inputs = {DC(4) | DC(5), DC(4) | DC(6)},
                  .sources = DC(4) | DC(5) | DC(6),
                  .max_outputs = 255,
                  .outputs_shift = 8},
};

void a2057_dac_words(unsigned dac, uint8_t code, uint16_t words[DAC_WORDS])
{
    unsigned selected = WORD_WAKE | (unsigned)A2057_FIRST_DAC << dac;
    unsigned frame = (unsigned)code << DAC_CODE_SHIFT;
    *words++ = WORD_WAKE | A2057_DAC_CLOCK | A2057_DAC_FRAME | A2057_BOTH_DACS;
    *words++ = (uint16_t)(selected | A2057_DAC_CLOCK | A2057_DAC_FRAME);
    for (unsigned bit = DAC_FRAME_BITS; bit-- > 0;) {
        unsigned data = frame >> bit & 1 ? A2057_DAC_DATA : 0;
        *words++ = (uint16_t)(selected | data | A2057_DAC_CLOCK);
        *words++ = (uint16_t)(selected | data);
    }
    *words = WORD_WAKE | A2057_DAC_CLOCK;
}
