#include "cli/selftest/subject.h"

bool subject_judge(const struct subject *subject, enum verdict verdict, const char *assumption)
{
    if (!console_failure(subject->console))
        report_verdict(subject->report, verdict, assumption);
    return !console_failure(subject->console);
}

bool subject_uses_sensor(const struct subject *subject, const struct sensor *sensor)
{
    FOR_INSTRUMENTS (each, subject->config)
        if (each->driver == subject->driver && each->picture_columns == sensor->columns)
            return true;
    return sensor->type == TYPE_TC255;
}
