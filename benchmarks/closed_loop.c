/* A plant under a controller in C, and the time of that controller's calls. plant.h has the sizes and the plant.
 *
 * `real` is the controller's precision. The plant's is always double.
 */
#include <math.h>
#include <string.h>
#include <time.h>

#include "plant.h"

#define AT_REST 1e-3 /* in half-widths, as are the states' offsets below */
#define ESCAPED 1e3
#define WARMING 4 /* calls before any is timed, since Python has just had the caches */

/* As ttgc_step. p is the present row of a table of set-points, which the window follows; without those it is NULL. */
typedef void Call(const real *x, const real *p, real *u);

static void control(Call *call, const double *x, const real *p, double *u)
{
    real seen[D], sent[M];
    for (int i = 0; i < D; i++) seen[i] = (real)x[i];
    for (int j = 0; j < M; j++) sent[j] = (real)u[j];
    call(seen, p, sent);
    for (int j = 0; j < M; j++) u[j] = sent[j];
}

/* `tally` is [x | the cost so far | the worst excess so far]. u is held, unless `feedback` renews it at every stage. */
static void advance(double *tally, double *u, Call *feedback, const double *signals, double time)
{
    static const double shares[] = {0, 0.5, 0.5, 1}, weights[] = {1. / 6, 1. / 3, 1. / 3, 1. / 6}; /* of RK4 */
    int steps = (int)ceil(time / PLANT_STEP - 1e-9);
    for (int step = 0; step < steps; step++) {
        double h = time / steps, first[D], slope[D + 1] = {0}, excess;
        memcpy(first, tally, sizeof first);
        for (int stage = 0; stage < (IS_MAP ? 1 : 4); stage++) {
            double x[D];
            for (int i = 0; i < D; i++) x[i] = first[i] + shares[stage] * h * slope[i];
            if (feedback) control(feedback, x, NULL, u);
            CALL(plant_slope, IN(x, u, signals), OUT(slope));
            for (int i = 0; i <= D; i++) tally[i] += (IS_MAP ? 1 : h * weights[stage]) * slope[i];
        }
        CALL(plant_excess, IN(tally, u), OUT(&excess));
        tally[D + 1] = fmax(tally[D + 1], excess);
    }
}

static int is_over(const double *x)
{
    int at_rest = !SIGNALS;
    for (int i = 0; i < D; i++) {
        double offset = fabs(x[i] - EQUILIBRIUM[i]) / HALF_WIDTHS[i];
        if (!(offset < ESCAPED)) return 1;
        at_rest &= offset < AT_REST;
    }
    return at_rest;
}

/* Advances `tally` and the last control u, writes a row [x | last] of `inputs` for each sample, and returns their count.
 * `told` is the table `signals` in the controller's precision.
 */
int run(Call *begin, Call *step, int samples, const double *signals, const real *told, double *tally, double *u, real *inputs)
{
    int sample = 0;
    if (begin) control(begin, tally, told, u);
    for (; sample < samples && !is_over(tally); sample++, signals += SIGNALS, inputs += D + M) {
        double last[M], change;
        memcpy(last, u, sizeof last);
        for (int i = 0; i < D + M; i++) inputs[i] = (real)(i < D ? tally[i] : last[i - D]);
        if (IS_IDEAL) {
            advance(tally, u, step, signals, SAMPLE_TIME);
            continue;
        }
        control(step, tally, SIGNALS ? told + SIGNALS * sample : NULL, u);
        advance(tally, last, NULL, signals, DELAY);
        advance(tally, u, NULL, signals, SAMPLE_TIME - DELAY);
        CALL(plant_change, IN(last, u), OUT(&change));
        tally[D] += change;
    }
    return sample;
}

static double nanoseconds_since(struct timespec began)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return 1e9 * (now.tv_sec - began.tv_sec) + (now.tv_nsec - began.tv_nsec);
}

/* What reading the clock adds to a time. */
double clock_overhead(void)
{
    double least = INFINITY;
    for (int i = 0; i < 1000; i++) {
        struct timespec began;
        clock_gettime(CLOCK_MONOTONIC, &began);
        least = fmin(least, nanoseconds_since(began));
    }
    return least;
}

/* Makes a run's calls again, without the plant. The clock is read around each `block` of them, and each gets their mean.
 * A call's inputs wait for the control before it, so that the processor cannot overlap the two.
 */
void replay(Call *begin, Call *step, int count, int block, double overhead, const real *told, const real *inputs, double *nanoseconds)
{
    real x[D], u[M];
    memcpy(u, inputs + D, sizeof u);
    for (int i = 0; i < WARMING; i++) step(inputs, SIGNALS ? told : NULL, u);
    memcpy(u, inputs + D, sizeof u);
    if (begin) begin(inputs, told, u);
    for (int first = 0; first < count; first += block) {
        int end = first + block < count ? first + block : count;
        struct timespec began;
        clock_gettime(CLOCK_MONOTONIC, &began);
        for (int sample = first; sample < end; sample++, inputs += D + M) {
            const real zero = 0 * u[M - 1];
            for (int i = 0; i < D; i++) x[i] = inputs[i] + zero;
            for (int j = 0; j < M; j++) u[j] = inputs[D + j] + zero;
            step(x, SIGNALS ? told + SIGNALS * sample : NULL, u);
        }
        double mean = (nanoseconds_since(began) - overhead) / (end - first);
        for (int sample = first; sample < end; sample++) nanoseconds[sample] = mean;
    }
}
