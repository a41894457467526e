/* Real-time iterations: one Gauss-Newton step of multiple shooting per sample, condensed, and solved by DAQP.
 *
 * A node is y = [x | u]. The QP's unknowns are the changes of the controls. Its rows are their bounds, then the
 * CURVED constraints on the controls of each interval, then the LIMITS on the states at the end of each.
 */
#include <math.h>
#include <string.h>

#include "api.h"
#include "model.h"
#include "plant.h"
#include "utils.h"

#define Y (D + M)
#define RESIDUALS (Y + SIGNALS)
#define UNKNOWNS (MOST_INTERVALS * M)
#define ROWS (MOST_INTERVALS * (M + CURVED + LIMITS))
#define FIRST_STEPS 100 /* before the first sample */
#define FIRST_LENGTH 0.1 /* of each, as a share of the full step */
#define PROJECTIONS 10

static enum { RUNGE_KUTTA, MIDPOINT, RADAU } rule;
static int intervals;
static double widths[MOST_INTERVALS], longest_step, step_length, weights[MOST_INTERVALS + 1][RESIDUALS][RESIDUALS];
static double limit_low[LIMITS + 1], limit_high[LIMITS + 1]; /* C has no empty arrays */

static double nodes[MOST_INTERVALS + 1][Y], multipliers[ROWS + 1];
static double bends[MOST_INTERVALS][D]; /* Radau's inner stage, less the line between the nodes */
static double targets[MOST_INTERVALS + 1][2 * SIGNALS + 1]; /* [the set-points | their rates] at each node */

/* The linearisation. forward[k][j][i] and backward[k][i][j] are both d(next x[i]) / d(y[j]). */
static double forward[MOST_INTERVALS][Y][D], backward[MOST_INTERVALS][D][Y], defects[MOST_INTERVALS][D];
static double hessians[MOST_INTERVALS + 1][Y][Y], gradients[MOST_INTERVALS + 1][Y];
static double limit_values[MOST_INTERVALS][LIMITS + 1], limit_slopes[MOST_INTERVALS][D * LIMITS + 1];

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
static int state_row(int k) { return intervals * (M + CURVED) + k * LIMITS; }
static double *coefficients(int row) { return A + (row - qp.ms) * qp.n; }
static int steps_in(double time) { return (int)ceil(time / longest_step - 1e-9); }

static void linearise_runge_kutta(int k)
{
#if !IS_STIFF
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
#endif
}

/* One Newton step of an implicit rule, by Gauss-Jordan. Its `size` unknowns end with the next node's states.
 * A row is [-d residual / d unknowns | d residual / dy | the residual].
 */
static inline void eliminate(int k, int size, double rows[size][size + Y + 1])
{
    for (int column = 0; column < size; column++) {
        double pivot[2 * D + Y + 1];
        int best = column;
        for (int i = column + 1; i < size; i++)
            if (fabs(rows[i][column]) > fabs(rows[best][column])) best = i;
        const double scale = 1 / rows[best][column];
        for (int j = 0; j <= size + Y; j++) pivot[j] = scale * rows[best][j];
        if (best != column) memcpy(rows[best], rows[column], sizeof rows[0]);
        for (int i = 0; i < size; i++) {
            const double factor = rows[i][column];
            if (i != column && factor != 0)
                for (int j = 0; j <= size + Y; j++) rows[i][j] -= factor * pivot[j];
        }
        memcpy(rows[column], pivot, sizeof rows[0]);
    }
    for (int i = 0; i < D; i++) {
        const double *solved = rows[size - D + i] + size;
        defects[k][i] = solved[Y];
        for (int j = 0; j < Y; j++) forward[k][j][i] = backward[k][i][j] = solved[j];
    }
}

__attribute__((flatten)) static void linearise_midpoint(int k)
{
    double rows[D][D + Y + 1];
    CALL(midpoint_system, IN(nodes[k], nodes[k + 1], widths + k), OUT(rows[0]));
    eliminate(k, D, rows);
}

/* Radau IIA with two stages, which damps stiff modes. Its inner stage is carried from one iteration to the next. */
__attribute__((flatten)) static void linearise_radau(int k)
{
    double inner[D], rows[2 * D][2 * D + Y + 1];
    for (int i = 0; i < D; i++) inner[i] = (2 * nodes[k][i] + nodes[k + 1][i]) / 3 + bends[k][i];
    CALL(radau_system, IN(nodes[k], inner, nodes[k + 1], widths + k), OUT(rows[0]));
    eliminate(k, 2 * D, rows);
    for (int i = 0; i < D; i++) bends[k][i] += rows[i][2 * D + Y] - defects[k][i] / 3;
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
        if (rule == RUNGE_KUTTA) linearise_runge_kutta(k);
        else if (rule == MIDPOINT) linearise_midpoint(k);
        else linearise_radau(k);
        linearise_control_limits(k);
        if (LIMITS) CALL(state_limits, IN(nodes[k + 1]), OUT(limit_values[k], limit_slopes[k]));
    }
    for (int k = 0; k <= intervals; k++) {
        static const double none[CURVED + 1];
        const double *own = k < intervals ? multipliers + curved_row(k) : none;
        CALL(stage, IN(nodes[k], targets[k], weights[k][0], own), OUT(hessians[k][0], gradients[k]));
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
        add_product(D, LIMITS, response[k + 1], limit_slopes[k], limit_values[k]);
        for (int i = 0; i < LIMITS; i++) {
            lower[state_row(k) + i] = limit_low[i] - limit_values[k][i];
            upper[state_row(k) + i] = limit_high[i] - limit_values[k][i];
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
    for (int k = first; k < intervals; k++) {
        double slopes[LIMITS + 1] = {0};
        add_product(D, LIMITS, response[k + 1], limit_slopes[k], slopes);
        for (int i = 0; i < LIMITS; i++) coefficients(state_row(k) + i)[unknown] = slopes[i];
    }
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

/* The cost of the controls' changes. One between long intervals counts as spread over the samples between their middles. */
static void add_changes(const double *last)
{
    for (int k = 0; k < intervals; k++) {
        const double *before = k ? nodes[k - 1] + D : last;
        const double share = k ? 2 * SAMPLE_TIME / (widths[k - 1] + widths[k]) : 1;
        for (int i = 0; i < M; i++)
            for (int j = 0; j < M; j++) {
                const double weight = share * CHANGE[i * M + j], slope = weight * (nodes[k][D + j] - before[j]);
                double *entry = H + (k * M + i) * qp.n + k * M + j;
                f[k * M + i] += slope;
                entry[0] += weight;
                if (!k) continue;
                f[(k - 1) * M + i] -= slope;
                entry[-M] -= weight;
                entry[-M * qp.n] -= weight;
                entry[-M * qp.n - M] += weight;
            }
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

/* The plan takes `length` of the step, and the last control u becomes the first of the full one. 0 if the QP fails. */
static int iterate(double length, double *u)
{
    double changes[UNKNOWNS];
    linearise();
    condense_defects();
    for (int k = 0; k < intervals; k++)
        for (int j = 0; j < M; j++) condense_control(k, j);
    if (HAS_CHANGE) add_changes(u);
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
    memset(bends, 0, sizeof bends);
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

/* A set-point is held over each sample, so the line through the samples' middles stands for it. */
static double set_point(const double *table, int column, double time)
{
    const double place = fmin(time / SAMPLE_TIME - 0.5, WINDOW);
    const int row = place < WINDOW ? (int)place : WINDOW - 1;
    const double *entry = table + row * SIGNALS + column;
    return entry[0] + (place - row) * (entry[SIGNALS] - entry[0]);
}

static void read_window(const double *table)
{
    for (int i = 0; i < SIGNALS; i++) {
        double time = DELAY, next = set_point(table, i, time);
        for (int k = 0; k <= intervals; k++) {
            const double width = widths[k < intervals ? k : k - 1];
            targets[k][i] = next;
            next = set_point(table, i, time += width);
            targets[k][SIGNALS + i] = (next - targets[k][i]) / width;
        }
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

/* The last of the count + 1 `stage_weights` is the terminal cost. `ends` is [low | high]. Negative if DAQP refuses. */
int rti_set_mesh(int count, int integrator, double step, double length, const double *interval_widths,
                 const double *stage_weights, const double *ends)
{
    if (intervals) {
        free_daqp_workspace(&solver);
        free_daqp_ldp(&solver);
    }
    intervals = count;
    rule = integrator;
    longest_step = step;
    step_length = length;
    memcpy(widths, interval_widths, count * sizeof *widths);
    memcpy(weights, stage_weights, (count + 1) * sizeof weights[0]);
    memcpy(limit_low, ends, LIMITS * sizeof *ends);
    memcpy(limit_high, ends + LIMITS, LIMITS * sizeof *ends);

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
void rti_begin(const double *x, const double *p, const double *last)
{
    read_window(p);
    predict(x, last);
    reset_plan();
    for (int step = 0; step < FIRST_STEPS; step++) {
        double u[M];
        memcpy(u, last, sizeof u);
        iterate(FIRST_LENGTH, u);
    }
}

/* As ttgc_step: u holds the last control, and gets the next. It stays if two QPs fail. The window follows p. */
void rti_step(const double *x, const double *p, double *u)
{
    read_window(p);
    predict(x, u);
    if (!iterate(step_length, u)) {
        reset_plan();
        iterate(step_length, u);
    }
    saturate(u);
    shift();
}
