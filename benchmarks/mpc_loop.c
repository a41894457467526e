/* The closed loop of mpc.py, for either controller. model.h has the sizes and the plant. */
#include <math.h>
#include <string.h>
#include <time.h>

#include "model.h"

#define AT_REST 1e-3 /* in half-widths, as are the states' offsets below */
#define ESCAPED 1e3

typedef void Step(const double *x, const double *p, double *u);
typedef void Begin(const double *x, const double *u);

static double nanoseconds_of(Step *step, const double *x, double *u)
{
    struct timespec began, ended;
    clock_gettime(CLOCK_MONOTONIC, &began);
    if (step) step(x, NULL, u);
    clock_gettime(CLOCK_MONOTONIC, &ended);
    return 1e9 * (ended.tv_sec - began.tv_sec) + (ended.tv_nsec - began.tv_nsec);
}

/* What reading the clock adds to a time. */
double clock_overhead(void)
{
    double least = INFINITY;
    for (int i = 0; i < 1000; i++) least = fmin(least, nanoseconds_of(NULL, NULL, NULL));
    return least;
}

/* `tally` is [x | the cost so far | the worst excess so far]. */
static void hold(double *tally, const double *u, double time)
{
    int steps = (int)ceil(time / PLANT_STEP - 1e-9);
    for (int i = 0; i < steps; i++) {
        double h = time / steps, next[D + 2];
        CALL(plant_step, IN(tally, u, &h), OUT(next));
        memcpy(tally, next, sizeof next);
    }
}

static int is_over(const double *x)
{
    int at_rest = 1;
    for (int i = 0; i < D; i++) {
        double offset = fabs(x[i] - EQUILIBRIUM[i]) / HALF_WIDTHS[i];
        if (!(offset < ESCAPED)) return 1;
        at_rest &= offset < AT_REST;
    }
    return at_rest;
}

/* Advances `tally` and the last control `u`, writes the time of each control, and returns their count. */
int run(Begin *begin, Step *step, int samples, double *tally, double *u, double *nanoseconds)
{
    int sample = 0;
    if (begin) begin(tally, u);
    for (; sample < samples && !is_over(tally); sample++) {
        double last[M];
        memcpy(last, u, sizeof last);
        nanoseconds[sample] = nanoseconds_of(step, tally, u);
        hold(tally, last, DELAY);
        hold(tally, u, SAMPLE_TIME - DELAY);
    }
    return sample;
}
