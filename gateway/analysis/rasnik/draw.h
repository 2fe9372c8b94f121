/* The marks of a Rasnik: both edges of each code line, and the two numbers of each pivot. */
#pragma once

#include "gateway/analysis/rasnik/solve.h"

/* A grid whose code was not read gets only lines, as far apart as code lines. */
void draw_solution(const struct solution *solution, const struct image *image, struct marks *marks);
