#include "gateway/lwdaq/simulator/device.h"

const struct device_model *const device_models[] = {
    &model_a2053, &model_a2044,  &model_a3022, &model_a2082,       &model_a2057, &model_a2081,
    &model_a2065, &model_camera, &model_a2056, &model_a2048,       &model_a2051, &model_a3025,
    &model_wps1,  &model_a2045,  &model_a2052, &model_multisource, &model_a2060, NULL,
};

double device_sense(struct sim_device *device, const struct signal_list *list, size_t index,
                    double time, double otherwise)
{
    return index < list->count ? signal_value(&list->items[index], time, &device->draws)
                               : otherwise;
}

void device_limit_list(const struct device_config *config, const char *key, size_t count,
                       size_t most, struct diag *diag)
{
    if (count > most)
        diag_error(diag, section_line(config->section, key),
                   "%s: %zu are given, but this %s takes %zu; remove the rest", key, count,
                   config->model->name, most);
}
