/* The vector z, which holds the state x, then the inputs u, then each derivative of u. */

#include <math.h>
#include <stdlib.h>
#include <string.h>

#define WIDTH (STATES + ORDERS * COLUMNS)

static void add_multiple(double *target, const double *source, double factor, int count) {
    int i;
    if (factor != 0)
        for (i = 0; i < count; i++) target[i] += factor * source[i];
}

static double dot(const double *left, const double *right, int count) {
    double sum = 0;
    int i;
    for (i = 0; i < count; i++) sum += left[i] * right[i];
    return sum;
}

/* Moves u and its derivatives on by `length`. */
static void shift(double *u, double length) {
    int order, higher;
    for (order = 0; order < ORDERS; order++) {
        double factor = 1;
        for (higher = 1; order + higher < ORDERS; higher++) {
            factor *= length / higher;
            add_multiple(u + order * COLUMNS, u + (order + higher) * COLUMNS, factor, COLUMNS);
        }
    }
}
