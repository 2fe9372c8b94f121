/* The normal equations of a small linear least-squares fit. */
#pragma once

#include <stdbool.h>

enum { MAX_UNKNOWNS = 10 };

struct equations {
    int count;
    double matrix[MAX_UNKNOWNS][MAX_UNKNOWNS]; /* only the lower triangle is used */
    double right[MAX_UNKNOWNS];
};

/* Adds the observation that the unknowns, times `terms`, add up to `value`. */
void equations_add(struct equations *equations, const double *terms, double value, double weight);

/* Factors the matrix in place, for the two calls below. False if it has no single solution. */
bool equations_factor(struct equations *equations);

void equations_solve(const struct equations *factored, double *unknowns);

/* The variance of the sum of the unknowns times `terms`, if the weights are inverse variances. */
double equations_variance(const struct equations *factored, const double *terms);

/* The value that `share` of the `count` values lie below. It reorders them. */
float quantile(float *values, int count, double share);
