/* Real-time iterations: one Gauss-Newton step of multiple shooting per sample, condensed, and solved by DAQP.
 *
 * A node is y = [x | u]. The QP's unknowns are the changes of the controls. Its rows are their bounds, then the
 * CURVED constraints on the controls of each interval, then the BOUNDED states at the end of each.
 */
#include <math.h>
#include <string.h>

#include "api.h"
#include "model.h"
#include "utils.h"

#define Y (D + M)
#define UNKNOWNS (MOST_INTERVALS * M)
#define ROWS (MOST_INTERVALS * (M + CURVED + BOUNDED))
#define FIRST_STEPS 100 /* before the first sample */
#define FIRST_LENGTH 0.1 /* of each, as a share of the full step */
#define PROJECTIONS 10

static int intervals;
static double widths[MOST_INTERVALS], longest_step, step_length, weights[MOST_INTERVALS + 1][Y][Y];

static double nodes[MOST_INTERVALS + 1][Y], multipliers[ROWS + 1];

/* The linearisation. forward[k][j][i] and backward[k][i][j] are both d(next x[i]) / d(y[j]). */
static double forward[MOST_INTERVALS][Y][D], backward[MOST_INTERVALS][D][Y], defects[MOST_INTERVALS][D];
static double hessians[MOST_INTERVALS + 1][Y][Y], gradients[MOST_INTERVALS + 1][Y];

static double H[UNKNOWNS * UNKNOWNS], f[UNKNOWNS], A[ROWS * UNKNOWNS], lower[ROWS], upper[ROWS];
static int senses[ROWS];
static DAQPProblem qp;
static DAQPWorkspace solver;

/* out += vector' matrix. The sizes are constants at each call, so the compiler unrolls and vectorises. */
static inline void add_product(int rows, int columns, const double *vector, const void *matrix, double *restrict out)
{
    const double *entries = matrix;
    for (int i = 0; i < rows; i++)
        for (int j = 0; j < columns; j++) out[j] += vector[i] * entries[i * columns + j];
}

static int curved_row(int k) { return intervals * M + k * CURVED; }
static int state_row(int k) { return intervals * (M + CURVED) + k * BOUNDED; }
static double *coefficients(int row) { return A + (row - qp.ms) * qp.n; }
static int steps_in(double time) { return (int)ceil(time / longest_step - 1e-9); }

static void linearise_interval(int k)
{
    int steps = steps_in(widths[k]);
    double h = widths[k] / steps, end[D];
    CALL(linearised_step, IN(nodes[k], nodes[k] + D, &h), OUT(end, forward[k][0]));
    for (int step = 1; step < steps; step++) {
        double x[D], jacobian[Y][D], chained[Y][D] = {{0}};
        memcpy(x, end, sizeof x);
        CALL(linearised_step, IN(x, nodes[k] + D, &h), OUT(end, jacobian[0]));
        memcpy(chained[D], jacobian[D], M * sizeof jacobian[0]);
        for (int j = 0; j < Y; j++) add_product(D, D, forward[k][j], jacobian, chained[j]);
        memcpy(forward[k], chained, sizeof chained);
    }
    for (int i = 0; i < D; i++) {
        defects[k][i] = end[i] - nodes[k + 1][i];
        for (int j = 0; j < Y; j++) backward[k][i][j] = forward[k][j][i];
    }
}

static void linearise_control_limits(int k)
{
    for (int j = 0; j < M; j++) {
        lower[k * M + j] = CONTROL_LOW[j] - nodes[k][D + j];
        upper[k * M + j] = CONTROL_HIGH[j] - nodes[k][D + j];
    }
#if CURVED
    double excesses[CURVED], normals[CURVED][M];
    CALL(curved_limits, IN(nodes[k] + D), OUT(excesses, normals[0]));
    for (int i = 0; i < CURVED; i++) {
        memcpy(coefficients(curved_row(k) + i) + k * M, normals[i], sizeof normals[i]);
        lower[curved_row(k) + i] = -DAQP_INF;
        upper[curved_row(k) + i] = -excesses[i];
    }
#endif
}

static void linearise(void)
{
    for (int k = 0; k < intervals; k++) {
        linearise_interval(k);
        linearise_control_limits(k);
    }
    for (int k = 0; k <= intervals; k++) {
        static const double none[CURVED + 1];
        const double *own = k < intervals ? multipliers + curved_row(k) : none;
        CALL(stage, IN(nodes[k], weights[k][0], own), OUT(hessians[k][0], gradients[k]));
    }
}

/* The QP's gradient and the states' limits, from the response to the defects alone. */
static void condense_defects(void)
{
    double response[MOST_INTERVALS + 1][D], costate[Y] = {0};
    memset(response[0], 0, sizeof response[0]);
    for (int k = 0; k < intervals; k++) {
        memcpy(response[k + 1], defects[k], sizeof defects[k]);
        add_product(D, D, response[k], forward[k], response[k + 1]);
        for (int i = 0; i < BOUNDED; i++) {
            int state = BOUNDED_STATES[i];
            double reached = nodes[k + 1][state] + response[k + 1][state];
            lower[state_row(k) + i] = STATE_LOW[state] - reached;
            upper[state_row(k) + i] = STATE_HIGH[state] - reached;
        }
    }
    for (int k = intervals; k >= 0; k--) {
        double slope[Y];
        memcpy(slope, gradients[k], sizeof slope);
        add_product(D, Y, response[k], hessians[k], slope);
        if (k < intervals) {
            add_product(D, Y, costate, backward[k], slope);
            memcpy(f + k * M, slope + D, M * sizeof *f);
        }
        memcpy(costate, slope, sizeof slope);
    }
}

/* One unknown's part of the Hessian and of the states' rows, by one sweep each way. */
static void condense_control(int first, int control)
{
    int unknown = first * M + control;
    double response[MOST_INTERVALS + 1][D], costate[Y] = {0};
    memcpy(response[first + 1], forward[first][D + control], sizeof response[0]);
    for (int k = first + 1; k < intervals; k++) {
        memset(response[k + 1], 0, sizeof response[0]);
        add_product(D, D, response[k], forward[k], response[k + 1]);
    }
    for (int k = first; k < intervals; k++)
        for (int i = 0; i < BOUNDED; i++) coefficients(state_row(k) + i)[unknown] = response[k + 1][BOUNDED_STATES[i]];
    for (int k = intervals; k >= first; k--) {
        double slope[Y] = {0};
        if (k == first) memcpy(slope, hessians[k][D + control], sizeof slope);
        else add_product(D, Y, response[k], hessians[k], slope);
        if (k < intervals) {
            add_product(D, Y, costate, backward[k], slope);
            for (int j = 0; j < M; j++) H[unknown * qp.n + k * M + j] = H[(k * M + j) * qp.n + unknown] = slope[D + j];
        }
        memcpy(costate, slope, sizeof slope);
    }
}

static void forget_active_set(int state_sense)
{
    for (int row = 0; row < qp.m; row++) solver.sense[row] = row < state_row(0) ? 0 : state_sense;
    reset_daqp_workspace(&solver);
}

/* From the last active set. If that fails, from none and with the states' bounds soft. */
static int solve(double *changes)
{
    for (int i = 0; i < qp.n; i++)
        if (!isfinite(f[i] + H[i * qp.n + i])) return 0;
    if (solver.RinvD) { /* DAQP loses this memory if two Hessians in a row are diagonal */
        solver.Rinv = solver.RinvD;
        solver.RinvD = NULL;
    }
    if (update_ldp(UPDATE_Rinv | UPDATE_M | UPDATE_v | UPDATE_d, &solver) < 0) return 0;
    for (int row = state_row(0); row < qp.m; row++) solver.sense[row] &= ~SOFT;
    if (activate_constraints(&solver) < 0 || daqp_ldp(&solver) < 0) {
        forget_active_set(SOFT);
        if (daqp_ldp(&solver) < 0) return 0;
    }
    DAQPResult result = {.x = changes, .lam = multipliers};
    ldp2qp_solution(&solver);
    daqp_extract_result(&result, &solver);
    return 1;
}

static void expand(const double *changes, double length)
{
    double change[Y] = {0};
    for (int k = 0; k <= intervals; k++) {
        double next[Y] = {0};
        if (k < intervals) {
            memcpy(change + D, changes + k * M, M * sizeof *change);
            memcpy(next, defects[k], sizeof defects[k]);
            add_product(Y, D, change, forward[k], next);
        }
        for (int j = 0; j < Y; j++) nodes[k][j] += length * change[j];
        memcpy(change, next, sizeof next);
    }
}

/* The plan takes `length` of the step, and u gets the first control of the full one. 0 if the QP has no solution. */
static int iterate(double length, double *u)
{
    double changes[UNKNOWNS];
    linearise();
    condense_defects();
    for (int k = 0; k < intervals; k++)
        for (int j = 0; j < M; j++) condense_control(k, j);
    if (!solve(changes)) return 0;
    for (int j = 0; j < M; j++) u[j] = nodes[0][D + j] + changes[j];
    expand(changes, length);
    return 1;
}

/* A straight line from the first node to the equilibrium, under the equilibrium input. */
static void reset_plan(void)
{
    for (int k = 0; k <= intervals; k++) {
        for (int i = 0; i < D; i++) nodes[k][i] = nodes[0][i] + (EQUILIBRIUM[i] - nodes[0][i]) * k / intervals;
        memcpy(nodes[k] + D, HOLDING, sizeof HOLDING);
    }
    memset(multipliers, 0, sizeof multipliers);
    forget_active_set(0);
}

/* Moves the plan on by one sample, interpolating in the longer intervals. The equilibrium input enters at its end. */
static void shift(void)
{
    for (int k = 0; k < intervals; k++)
        for (int j = 0; j < Y; j++) nodes[k][j] += SAMPLE_TIME / widths[k] * (nodes[k + 1][j] - nodes[k][j]);
}

/* The plan begins where the last control will have taken the plant when the delay is over. */
static void predict(const double *x, const double *last)
{
    int steps = steps_in(DELAY);
    memcpy(nodes[0], x, D * sizeof *x);
    for (int step = 0; step < steps; step++) {
        double h = DELAY / steps, end[D];
        CALL(plain_step, IN(nodes[0], last, &h), OUT(end));
        memcpy(nodes[0], end, sizeof end);
    }
}

/* The QP keeps only the tangent of a curved limit, so the control is projected onto the limit itself. */
static void saturate(double *u)
{
    for (int pass = 0, moved = 1; moved && pass < PROJECTIONS; pass++) {
        moved = 0;
#if CURVED
        double excesses[CURVED], normals[CURVED][M];
        CALL(curved_limits, IN(u), OUT(excesses, normals[0]));
        for (int i = 0; i < CURVED; i++) {
            if (excesses[i] < 1e-12) continue;
            double square = 0;
            for (int j = 0; j < M; j++) square += normals[i][j] * normals[i][j];
            for (int j = 0; j < M; j++) u[j] -= excesses[i] / square * normals[i][j];
            moved = 1;
        }
#endif
        for (int j = 0; j < M; j++) u[j] = fmin(fmax(u[j], CONTROL_LOW[j]), CONTROL_HIGH[j]);
    }
}

/* `stage_weights` is (count + 1, Y, Y); its last entry is the terminal cost. Negative if DAQP refuses. */
int rti_set_mesh(int count, const double *interval_widths, double step, double length, const double *stage_weights)
{
    if (intervals) {
        free_daqp_workspace(&solver);
        free_daqp_ldp(&solver);
    }
    intervals = count;
    longest_step = step;
    step_length = length;
    memcpy(widths, interval_widths, count * sizeof *widths);
    memcpy(weights, stage_weights, (count + 1) * sizeof weights[0]);

    /* DAQP sizes its memory by a first problem, which must have as many soft rows as any later one. */
    qp = (DAQPProblem){count * M, state_row(count), count * M, H, f, A, upper, lower, senses};
    for (int i = 0; i < qp.n * qp.n; i++) H[i] = 1 + (i % (qp.n + 1) == 0);
    for (int i = 0; i < ROWS * UNKNOWNS; i++) A[i] = 1;
    for (int row = 0; row < qp.m; row++) {
        senses[row] = row < state_row(0) ? 0 : SOFT;
        lower[row] = -1;
        upper[row] = 1;
    }
    solver = (DAQPWorkspace){0};
    int status = setup_daqp(&qp, &solver, NULL);
    memset(A, 0, sizeof A);
    return status;
}

/* Iterates the first plan towards convergence. */
void rti_begin(const double *x, const double *last)
{
    double unused[M];
    predict(x, last);
    reset_plan();
    for (int step = 0; step < FIRST_STEPS; step++) iterate(FIRST_LENGTH, unused);
}

/* As ttgc_step: u holds the last control, and gets the next. It stays if two QPs fail. */
void rti_step(const double *x, const double *p, double *u)
{
    (void)p;
    predict(x, u);
    if (!iterate(step_length, u)) {
        reset_plan();
        iterate(step_length, u);
    }
    saturate(u);
    shift();
}
