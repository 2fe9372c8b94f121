#include "gateway/lwdaq/instruments/instrument.h"

const struct instrument_type *const instrument_types[] = {
    &type_thermometer,
    &type_gauge,
    &type_flowmeter,
    &type_voltmeter,
    &type_waveform,
    &type_adc,
    &type_inclinometer,
    &type_diagnostic,
    &type_camera,
    &type_bcam,
    &type_rasnik,
    &type_wps,
    NULL,
};
