/* The dense QP that is left of a horizon:
 *
 *     minimize |e|^2 / 2 + sum (penalty s + s^2 / (2 give)),      lower - s <= value + normal' e <= upper + s
 *
 * A row that has no give is hard. The dual is convex, and piecewise quadratic in the multipliers. Each row is on one
 * of three pieces: within its limits, with no multiplier; at a limit; or beyond it, with more than the penalty. The
 * rows on the last two are *held*. A Newton step in their multipliers goes as far as the first end of a piece.
 * Their matrix N'N + diag(give) = L D L' is updated, and kept from one solve to the next with the multipliers. */
#ifndef RUNTIME_ACTIVE_SET_H
#define RUNTIME_ACTIVE_SET_H

#include "vectors.h"

#define QP_TOLERANCE 1e-9 /* by which a row may pass its limit */
#define DEPENDENT 1e-12   /* a pivot below this share of its diagonal entry */

typedef struct {
    int row, side, is_beyond; /* the side is 1 for the upper limit, and -1 for the lower */
    double amount;            /* the multiplier's size, less the penalty if the row is beyond */
} Held;

typedef struct {
    int count, factored; /* the held rows, and the first ones that the factors have */
} Holding;

typedef struct {
    int rows, size;       /* `size` is padded */
    const double *normal; /* [row][size] */
    const double *value, *lower, *upper, *penalty, *give;
    double *e, *result; /* the solution, and the rows there */
    Holding *holding;
    Held *held;
    double *triangle, *pivot; /* L by rows, without its diagonal; and D */
    double *step, *residual, *direction;
} LeastDistance;

#define QP_MEMORY(rows, size)                                                                                 \
    struct {                                                                                                  \
        double normal[rows][PADDED(size)], e[PADDED(size)], direction[PADDED(size)];                          \
        double value[rows], lower[rows], upper[rows], penalty[rows], give[rows], result[rows];                \
        double pivot[rows], step[rows], residual[rows], triangle[(rows) * ((rows) + 1) / 2];                  \
        Held held[rows];                                                                                      \
        Holding holding;                                                                                      \
    }
#define LEAST_DISTANCE(m, rows)                                                                               \
    ((LeastDistance){rows, (int)(sizeof((m).e) / sizeof(double)), (double *)(m).normal, (m).value, (m).lower, \
                     (m).upper, (m).penalty, (m).give, (m).e, (m).result, &(m).holding, (m).held, (m).triangle, \
                     (m).pivot, (m).step, (m).residual, (m).direction})

INLINE const double *normal_of(const LeastDistance *q, int j) { return q->normal + (size_t)q->held[j].row * q->size; }
INLINE double *row_of_triangle(const LeastDistance *q, int j) { return q->triangle + (size_t)j * (j - 1) / 2; }
INLINE double give_of(const LeastDistance *q, int j) { return q->held[j].is_beyond ? q->give[q->held[j].row] : 0.0; }

INLINE double multiplier_of(const Held *held, const double *penalty)
{
    return held->side * (held->amount + (held->is_beyond ? penalty[held->row] : 0.0));
}

/* x <- (L D L')^-1 x. What stands between the two substitutions goes to `half`, if that is wanted. */
LOCAL void solve_factored(const LeastDistance *q, double *x, double *half)
{
    const int count = q->holding->factored;
    for (int i = 0; i < count; i++) {
        const double *row = row_of_triangle(q, i);
        double total = x[i];
        for (int j = 0; j < i; j++)
            total -= row[j] * x[j];
        x[i] = total;
    }
    for (int i = 0; i < count; i++)
        x[i] /= q->pivot[i];
    if (half != NULL)
        copy(half, x, count);
    for (int i = count - 1; i > 0; i--) {
        const double *row = row_of_triangle(q, i), known = x[i];
        for (int j = 0; j < i; j++)
            x[j] -= row[j] * known;
    }
}

/* direction = the first `count` normals, weighted by `step` */
LOCAL void combine_normals(const LeastDistance *q, int count)
{
    clear(q->direction, q->size);
    for (int j = 0; j < count; j++)
        add_multiple(q->direction, q->step[j], normal_of(q, j), q->size);
}

/* The pivot of the next held row, whose row of L is written too. `step` becomes the change of the multipliers that
 * moves no factored row, and the pivot is the curvature along it: a sum of squares, where the usual difference would
 * cancel for rows that are nearly dependent, as those at neighbouring collocation points are. */
LOCAL double next_pivot(const LeastDistance *q)
{
    const int next = q->holding->factored;
    for (int j = 0; j < next; j++)
        q->step[j] = dot(normal_of(q, j), normal_of(q, next), q->size);
    solve_factored(q, q->step, row_of_triangle(q, next));
    q->step[next] = -1.0;
    combine_normals(q, next + 1);
    double pivot = dot(q->direction, q->direction, q->size);
    for (int j = 0; j <= next; j++)
        pivot += give_of(q, j) * q->step[j] * q->step[j];
    return pivot;
}

/* Take out the j-th held row. The factors of those after it get an update of rank one (Gill et al. 1974). */
LOCAL void release(const LeastDistance *q, int j)
{
    Holding *h = q->holding;
    double weight = j < h->factored ? q->pivot[j] : 0.0, *carried = q->step, *gain = q->residual;
    for (int i = j + 1; i < h->factored; i++) {
        const double *old = row_of_triangle(q, i);
        double *moved = row_of_triangle(q, i - 1), rest = old[j];
        copy(moved, old, j);
        for (int t = j + 1; t < i; t++) {
            rest -= carried[t] * old[t];
            moved[t - 1] = old[t] + gain[t] * rest;
        }
        q->pivot[i - 1] = q->pivot[i] + weight * rest * rest;
        carried[i] = rest;
        gain[i] = weight * rest / q->pivot[i - 1];
        weight *= q->pivot[i] / q->pivot[i - 1];
    }
    h->factored -= j < h->factored;
    h->count--;
    memmove(q->held + j, q->held + j + 1, sizeof(Held) * (size_t)(h->count - j));
}

/* How far the first `count` held rows are from where their pieces put them. */
LOCAL void find_residuals(const LeastDistance *q, int count)
{
    for (int j = 0; j < count; j++) {
        const Held *held = q->held + j;
        double limit = held->side > 0 ? q->upper[held->row] : q->lower[held->row];
        q->residual[j] = q->value[held->row] - limit + dot(normal_of(q, j), q->e, q->size) -
                         held->side * held->amount * give_of(q, j);
    }
}

/* The held row whose piece ends first along `step`, within `*length`, which becomes the way to there; or -1. */
LOCAL int first_to_end(const LeastDistance *q, int count, double negligible, double *length)
{
    int first = -1;
    for (int j = 0; j < count; j++) {
        const Held *held = q->held + j;
        double rate = held->side * q->step[j], way = HUGE_VAL;
        if (rate < -negligible)
            way = held->amount / -rate;
        else if (rate > negligible && !held->is_beyond && q->give[held->row] > 0)
            way = larger(q->penalty[held->row] - held->amount, 0.0) / rate;
        if (way < *length) {
            *length = way;
            first = j;
        }
    }
    return first;
}

/* Go along `step`, and put the row whose piece has ended on its next one. */
LOCAL void go_along(const LeastDistance *q, int count, double length, int ended)
{
    combine_normals(q, count);
    add_multiple(q->e, -length, q->direction, q->size);
    for (int j = 0; j < count; j++)
        q->held[j].amount = larger(q->held[j].amount + length * q->held[j].side * q->step[j], 0.0);
    if (ended < 0)
        return;
    Held held = q->held[ended];
    int rises = held.side * q->step[ended] > 0;
    release(q, ended);
    if (rises || (held.is_beyond && q->penalty[held.row] > 0))
        q->held[q->holding->count++] = (Held){held.row, held.side, rises, rises ? 0.0 : q->penalty[held.row]};
}

/* Factor the next held row. If it depends on the others, the dual is flat along `step`: go down to the end of a piece.
 * Returns 0 if there is none, as the limits conflict. */
LOCAL int take_in_next(const LeastDistance *q)
{
    const int next = q->holding->factored;
    double pivot = next_pivot(q), squared_norm = dot(normal_of(q, next), normal_of(q, next), q->size), slope = 0.0;
    if (!(pivot > DEPENDENT * squared_norm && pivot > 1e-20)) {
        double length = HUGE_VAL;
        find_residuals(q, next + 1);
        for (int j = 0; j <= next; j++)
            slope += q->residual[j] * q->step[j];
        int is_level = fabs(slope) <= 0.1 * QP_TOLERANCE;
        double sign = is_level ? q->held[next].side : slope > 0 ? 1.0 : -1.0;
        for (int j = 0; j <= next; j++)
            q->step[j] *= sign;
        int ended = first_to_end(q, next + 1, 1e-10, &length);
        if (ended < 0 && give_of(q, next) == 0)
            return 0;
        if (ended >= 0 && (is_level || !(length * pivot > fabs(slope)))) {
            go_along(q, next + 1, length, ended);
            return 1;
        }
    }
    q->pivot[q->holding->factored++] = pivot;
    return 1;
}

/* Fill `result`, and hold the row that is violated most. Returns 0 if there is none. */
LOCAL int hold_worst(const LeastDistance *q)
{
    double *is_held = q->step, worst = QP_TOLERANCE;
    int row = -1;
    clear(is_held, q->rows);
    for (int j = 0; j < q->holding->count; j++)
        is_held[q->held[j].row] = 1.0;
    for (int i = 0; i < q->rows; i++) {
        double y = q->result[i] = q->value[i] + dot(q->normal + (size_t)i * q->size, q->e, q->size);
        if (is_held[i] == 0 && larger(q->lower[i] - y, y - q->upper[i]) > worst) {
            worst = larger(q->lower[i] - y, y - q->upper[i]);
            row = i;
        }
    }
    if (row >= 0) {
        int side = q->result[row] > q->upper[row] ? 1 : -1;
        q->held[q->holding->count++] = (Held){row, side, q->give[row] > 0 && q->penalty[row] == 0, 0.0};
    }
    return row >= 0;
}

LOCAL int solve_from_held(const LeastDistance *q)
{
    Holding *h = q->holding;
    clear(q->e, q->size);
    for (int j = 0; j < h->count; j++)
        add_multiple(q->e, -multiplier_of(q->held + j, q->penalty), normal_of(q, j), q->size);
    for (int turn = 0, refinements = 0; turn < 200 + 40 * q->rows; turn++) {
        if (h->factored < h->count) {
            if (!take_in_next(q))
                return 0;
            continue;
        }
        double length = 1.0;
        find_residuals(q, h->count);
        copy(q->step, q->residual, h->count);
        solve_factored(q, q->step, NULL);
        int ended = first_to_end(q, h->count, 0.0, &length);
        go_along(q, h->count, length, ended);
        if (!(largest(q->e, q->size) < 1e15))
            return 0;
        if (ended >= 0 || hold_worst(q)) {
            refinements = 0;
            continue;
        }
        find_residuals(q, h->count);
        double error = largest(q->residual, h->count);
        if (error <= 0.01 * QP_TOLERANCE || ++refinements > 8)
            return error <= 1e-7 * (1 + largest(q->result, q->rows));
    }
    return 0;
}

/* From the rows that are held, or failing that from none. Returns 0 if the hard limits conflict.
 *
 * Values and finite limits may change between solves, and rows may be appended. If a normal or a give has changed,
 * set `factored` to zero first. */
LOCAL int solve_least_distance(const LeastDistance *q)
{
    for (int attempts = q->holding->count > 0 ? 2 : 1; attempts > 0; attempts--) {
        if (solve_from_held(q))
            return 1;
        *q->holding = (Holding){0, 0};
    }
    return 0;
}

#endif
