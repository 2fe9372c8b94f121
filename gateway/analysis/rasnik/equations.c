#include "gateway/analysis/rasnik/equations.h"

#include <math.h>

void equations_add(struct equations *equations, const double *terms, double value, double weight)
{
    for (int row = 0; row < equations->count; row++) {
        double weighted = weight * terms[row];
        if (weighted == 0)
            continue;
        equations->right[row] += weighted * value;
        for (int column = 0; column <= row; column++)
            equations->matrix[row][column] += weighted * terms[column];
    }
}

/* Cholesky's method. The diagonal keeps its reciprocals, to save divisions later. */
bool equations_factor(struct equations *equations)
{
    double(*matrix)[MAX_UNKNOWNS] = equations->matrix;
    for (int row = 0; row < equations->count; row++)
        for (int column = 0; column <= row; column++) {
            double rest = matrix[row][column];
            for (int i = 0; i < column; i++)
                rest -= matrix[row][i] * matrix[column][i];
            if (column < row)
                matrix[row][column] = rest * matrix[column][column];
            else if (rest > 1e-6 * matrix[row][row])
                matrix[row][row] = 1 / sqrt(rest);
            else
                return false;
        }
    return true;
}

static void substitute_forwards(const struct equations *factored, const double *right, double *out)
{
    for (int row = 0; row < factored->count; row++) {
        double rest = right[row];
        for (int i = 0; i < row; i++)
            rest -= factored->matrix[row][i] * out[i];
        out[row] = rest * factored->matrix[row][row];
    }
}

void equations_solve(const struct equations *factored, double *unknowns)
{
    substitute_forwards(factored, factored->right, unknowns);
    for (int row = factored->count - 1; row >= 0; row--) {
        for (int i = row + 1; i < factored->count; i++)
            unknowns[row] -= factored->matrix[i][row] * unknowns[i];
        unknowns[row] *= factored->matrix[row][row];
    }
}

double equations_variance(const struct equations *factored, const double *terms)
{
    double whitened[MAX_UNKNOWNS], variance = 0;
    substitute_forwards(factored, terms, whitened);
    for (int i = 0; i < factored->count; i++)
        variance += whitened[i] * whitened[i];
    return variance;
}

/* Hoare's selection. */
float quantile(float *values, int count, double share)
{
    if (count == 0)
        return 0;
    int wanted = (int)(share * (count - 1) + 0.5), first = 0, last = count - 1;
    while (first < last) {
        float pivot = values[wanted];
        int low = first, high = last;
        while (low <= high) {
            while (values[low] < pivot)
                low++;
            while (values[high] > pivot)
                high--;
            if (low <= high) {
                float swapped = values[low];
                values[low++] = values[high];
                values[high--] = swapped;
            }
        }
        if (high < wanted)
            first = low;
        if (wanted < low)
            last = high;
    }
    return values[wanted];
}
