/* The QP of the linearized horizon, solved for an expected state and then for the real one.
 *
 * Models bound nearly every variable, and few of those bounds ever bind. So the dense QP holds only the limits that
 * were active or violated, and each step is checked against all the others.
 *
 * If the hard limits conflict, it is `elastic`: at 1, all that are not firm give way. At 2 only the controls' bounds
 * hold, and the other firm limits come before all the rest. */
#ifndef RUNTIME_STAGED_QP_H
#define RUNTIME_STAGED_QP_H

#include "slack_bound.h"

INLINE unsigned char *marks_of(Qp *qp) { return (unsigned char *)qp->is_in; }
INLINE int is_limited(const Qp *qp) { return qp->standing == BEYOND_LIMITS; }

LOCAL void price_row(Controller *m, int i)
{
    Qp *qp = &m->qp;
    const int k = qp->row[i] / ROWS, node = qp->row[i] % ROWS;
    double penalty = m->numbers.cost_scale * price_of(m, k, node, SOFT);
    double stiffness = m->numbers.cost_scale * price_of(m, k, node, QUADRATIC);
    if (penalty + stiffness == 0 && qp->elastic && !(row_kind[node] & FIRM))
        penalty = qp->elastic == 1 ? ELASTIC : QP_SECOND_RANK * ELASTIC;
    else if (penalty + stiffness == 0 && qp->elastic > 1 && node >= INTERNAL)
        penalty = ELASTIC;
    qp->dense.penalty[i] = penalty;
    qp->dense.give[i] = penalty + stiffness > 0 ? 1 / larger(penalty / SLACK_RANGE, 2 * stiffness) : 0.0;
}

LOCAL void append_row(Controller *m, int row)
{
    Qp *qp = &m->qp;
    const int i = qp->rows++, k = row / ROWS, node = row % ROWS;
    qp->row[i] = row;
    qp->is_in[k][node] = 1;
    qp->dense.lower[i] = m->numbers.lower[k][node];
    qp->dense.upper[i] = m->numbers.upper[k][node];
    qp->in_plan[i] = node < VARIABLES ? linearized_node(m, k, node) : 0.0;
    price_row(m, i);
}

LOCAL void differentiate_from(Controller *m, int first)
{
    for (; first < m->qp.rows; first += LANES)
        differentiate_rows(m, first, LEAST(LANES, m->qp.rows - first));
}

/* The direct rows, and those that are likely to act. */
LOCAL void choose_rows(Controller *m)
{
    Qp *qp = &m->qp;
    for (int i = 0; i < qp->rows; i++)
        marks_of(qp)[qp->row[i]] = 0;
    qp->rows = 0;
    for (int i = 0; i < direct_rows(m); i++)
        append_row(m, stage_of_move[i] * ROWS + ENTERING + i % INPUTS);
    for (int i = 0; i < qp->guessed_rows && qp->rows < QP_ROWS; i++)
        if (!marks_of(qp)[qp->active_set_guess[i]])
            append_row(m, qp->active_set_guess[i]);
}

/* The held rows go from one QP to the next by their places in the horizon. Before the rows change: */
LOCAL void name_held_rows(Qp *qp)
{
    for (int j = 0; j < qp->dense.holding.count; j++)
        qp->dense.held[j].row = qp->row[qp->dense.held[j].row];
}

/* And after. Those that are gone, or whose piece is, are let go. */
LOCAL void find_held_rows(Qp *qp)
{
    int count = 0, *place = qp->violated;
    for (int i = 0; i < qp->rows; i++)
        place[qp->row[i]] = i;
    for (int j = 0; j < qp->dense.holding.count; j++) {
        Held held = qp->dense.held[j];
        if (!marks_of(qp)[held.row])
            continue;
        const int i = held.row = place[held.row], is_hard = qp->dense.give[i] == 0;
        int suits = held.is_beyond ? !is_hard : is_hard || held.amount < qp->dense.penalty[i];
        if (suits && isfinite(held.side > 0 ? qp->dense.upper[i] : qp->dense.lower[i]))
            qp->dense.held[count++] = held;
    }
    qp->dense.holding = (Holding){count, 0};
}

/* When the dense QP is full: drop the rows that do not act. Returns whether there were any. */
LOCAL int drop_idle_rows(Controller *m)
{
    Qp *qp = &m->qp;
    const int before = qp->rows, direct = direct_rows(m);
    name_held_rows(qp);
    for (int i = direct; i < before; i++)
        marks_of(qp)[qp->row[i]] = 0;
    qp->rows = direct;
    for (int j = 0; j < qp->dense.holding.count; j++)
        if (!marks_of(qp)[qp->dense.held[j].row])
            append_row(m, qp->dense.held[j].row);
    differentiate_from(m, direct);
    find_held_rows(qp);
    return qp->rows < before;
}

/* The rows for `qp->state` if no limit acts, and how they stand. */
LOCAL int place_rows(Controller *m)
{
    Qp *qp = &m->qp;
    int standing = CLEAR_OF_LIMITS;
    for (int j = 0; j < ENTERING; j++)
        qp->change[j] = qp->state[j] - m->solver.linearized[0][j];
    qp->change[ENTERING] = 1.0;
    for (int i = 0; i < qp->rows; i++) {
        const double lower = qp->dense.lower[i], upper = qp->dense.upper[i];
        const double value = qp->in_plan[i] + dot(qp->slope[i], qp->change, FIRST_MOVE);
        qp->dense.value[i] = qp->dense.result[i] = value;
        if (!(lower + NEAR < value && value < upper - NEAR))
            standing = MOST(standing, lower <= value && value <= upper ? CLOSE_TO_LIMITS : BEYOND_LIMITS);
    }
    return qp->standing = standing;
}

/* Returns 0 if the rows conflict. */
LOCAL int solve_rows(Controller *m)
{
    Qp *qp = &m->qp;
    if (place_rows(m) != BEYOND_LIMITS) {
        qp->dense.holding = (Holding){0, 0};
        return 1;
    }
    LeastDistance q = LEAST_DISTANCE(qp->dense, qp->rows);
    return all_finite(qp->dense.value, qp->rows) && solve_least_distance(&q);
}

/* Sweep the solution into `values` and `cost`. Returns how many rows outside the QP it violates; -1 for a NaN. */
LOCAL int follow_step(Controller *m)
{
    const Chain chain = horizon_of(m);
    Qp *qp = &m->qp;
    double *nodes = m->scratch.nodes, entering[ENTERING], cost = 0.0;
    int violated = 0, broken = 0;
    copy(entering, qp->change, ENTERING);
    nodes[NODES] = 1.0;
    for (int k = 0; k < STAGES; k++) {
        const double *plan = m->solver.linearized[k], *lower = m->numbers.lower[k], *upper = m->numbers.upper[k];
        double *values = qp->values[k];
        int outside = 0;
        copy(nodes, entering, ENTERING);
        feed_back(m, k, nodes, 1.0);
        for (int j = 0, move = first_move[k]; move >= 0 && j < INPUTS; j++) {
            if (is_condensed(m))
                nodes[ENTERING + j] = qp->dense.result[move + j] - plan[ENTERING + j];
            for (int e = j; !is_condensed(m) && is_limited(qp) && e < INPUTS; e++)
                nodes[ENTERING + j] += m->reduction.root[k][e][j] * qp->dense.e[move + e];
        }
        sweep_one(&chain, k, nodes);
        for (int i = 0; i < ENTERING; i++)
            entering[i] = nodes[horizon_stage.leaving[i]];
        for (int i = 0; i < VARIABLES; i++)
            values[i] = plan[i] + nodes[i];
        copy(values + VARIABLES, nodes + VARIABLES, NODES - VARIABLES);
        for (int i = 0; i < ROWS; i++)
            outside |= !(values[i] > lower[i] - ROW_TOLERANCE) | !(values[i] < upper[i] + ROW_TOLERANCE);
        for (int i = 0; outside && i < ROWS; i++) {
            broken |= !isfinite(values[i]);
            if (!qp->is_in[k][i] && violation_of(m, k, i, values[i]) > ROW_TOLERANCE)
                qp->violated[violated++] = k * ROWS + i;
        }
        for (int i = ROWS; i < NODES; i++)
            cost += values[i] * values[i];
    }
    qp->cost = cost;
    qp->is_unswept = 0;
    return broken || !isfinite(cost) ? -1 : violated;
}

/* Take the worst of the violated rows into the dense QP. Returns how many. */
LOCAL int add_worst_rows(Controller *m, int violated)
{
    Qp *qp = &m->qp;
    const int first = qp->rows, count = LEAST(LEAST(violated, MOST(QP_FIRST_BATCH, first)), QP_ROWS - first);
    for (int n = 0; n < count; n++) {
        int worst = n;
        double most = 0.0;
        for (int i = n; i < violated && count < violated; i++) {
            const int k = qp->violated[i] / ROWS, node = qp->violated[i] % ROWS;
            if (violation_of(m, k, node, qp->values[k][node]) > most) {
                most = violation_of(m, k, node, qp->values[k][node]);
                worst = i;
            }
        }
        append_row(m, qp->violated[worst]);
        qp->violated[worst] = qp->violated[n];
    }
    differentiate_from(m, first);
    return count;
}

/* Of a row of the dense QP at its solution; negative within its limits. */
INLINE double excess_of(const Qp *qp, int i)
{
    return larger(qp->dense.lower[i] - qp->dense.result[i], qp->dense.result[i] - qp->dense.upper[i]);
}

/* Whether a hard limit has given way, and which has most. */
LOCAL Result worst_violation(const Qp *qp)
{
    Result result = result_of(OK);
    double worst = KEPT;
    for (int i = 0; qp->elastic && i < qp->rows; i++)
        if (!is_soft(qp->row[i] % ROWS) && excess_of(qp, i) > worst) {
            worst = excess_of(qp, i);
            result = (Result){INFEASIBLE, INFEASIBLE, qp->row[i] % ROWS, 0};
        }
    return result;
}

/* Add violated rows until there are none. */
LOCAL int solve_and_check(Controller *m, const double *state)
{
    Qp *qp = &m->qp;
    copy(qp->state, state, ENTERING);
    copy(qp->anchor, state, ENTERING);
    qp->is_unswept = qp->is_bounded = 0;
    for (int round = 0; round < 100; round++) {
        if (!solve_rows(m)) {
            if (!all_finite(qp->dense.value, qp->rows))
                return NOT_A_NUMBER;
            if (qp->elastic++ > 1)
                return QP_FAILED;
            for (int i = 0; i < qp->rows; i++)
                price_row(m, i);
            continue;
        }
        int violated = follow_step(m);
        if (violated <= 0)
            return violated ? NOT_A_NUMBER : OK;
        /* With no room for more, the least violation of so many limits has to do. It is reported as a failure. */
        if (!add_worst_rows(m, violated) && (qp->elastic || !drop_idle_rows(m)))
            return worst_violation(qp).status == INFEASIBLE ? OK : QP_FAILED;
    }
    return QP_FAILED;
}

/* Solve for the expected state, once the horizon is linearized. */
LOCAL int pose_qp(Controller *m, const double *expected)
{
    Qp *qp = &m->qp;
    const int was_condensed = is_condensed(m);
    int is_convex = 0;
    name_held_rows(qp);
    m->curvature.last_damping = m->solver.damping;
    qp->elastic = 0;
    choose_rows(m);
    weigh_rows(m);
    if (is_exact(m))
        evaluate_curvature(m);
    for (int version = 0; !is_convex && (!is_exact(m) || convexify(m, version)); version++)
        is_convex = reduce(m);
    if (was_condensed != is_condensed(m))
        choose_rows(m);
    find_held_rows(qp);
    if (!is_convex)
        return NOT_A_NUMBER;
    for (int i = 0; HAS_BOUND && i < ALL_DIRECTIONS; i++)
        m->reduction.peak[i] = sqrt(m->reduction.peak[i]);
    differentiate_from(m, direct_rows(m));
    return solve_and_check(m, expected);
}

/* For the real state. The first controls are then the first results of the dense QP. */
LOCAL Result answer_qp(Controller *m, const double *state)
{
    Qp *qp = &m->qp;
    for (int j = 0; j < ENTERING; j++)
        if (!(fabs(state[j] - qp->anchor[j]) <= smaller(qp->reach[j], 1e300)))
            return result_of(all_finite(state, ENTERING) ? TOO_FAR : NOT_A_NUMBER);
    copy(qp->state, state, ENTERING);
    const int solved = solve_rows(m);
    qp->is_unswept = solved && is_within_slack(m);
    if (!qp->is_unswept && (!solved || follow_step(m))) {
        int status = solve_and_check(m, state);
        if (status != OK)
            return result_of(status);
    }
    return worst_violation(qp);
}

LOCAL double objective_of_qp(Controller *m)
{
    Qp *qp = &m->qp;
    if (qp->is_unswept)
        follow_step(m);
    double cost = qp->cost;
    for (int i = 0; is_limited(qp) && i < qp->rows; i++)
        cost += violation_cost(m, qp->row[i] / ROWS, qp->row[i] % ROWS, qp->dense.result[i]);
    return cost;
}

/* The rows that are at or beyond their limits start in the next QP, and so does the damping. */
LOCAL void warm_start_next_qp(Controller *m)
{
    Qp *qp = &m->qp;
    m->solver.damping = m->curvature.last_damping;
    qp->guessed_rows = 0;
    for (int i = 0; qp->standing != CLEAR_OF_LIMITS && i < qp->rows; i++)
        if (excess_of(qp, i) > -NEAR)
            qp->active_set_guess[qp->guessed_rows++] = qp->row[i];
}

/* Of the limit on one of the first controls. */
LOCAL double first_multiplier(const Qp *qp, int i)
{
    for (int j = 0; j < qp->dense.holding.count; j++)
        if (qp->dense.held[j].row == i)
            return multiplier_of(qp->dense.held + j, qp->dense.penalty);
    return 0.0;
}

/* How far the first controls move from the plan's. */
LOCAL double first_step(const Controller *m)
{
    double most = 0.0;
    for (int i = 0; i < INPUTS; i++)
        most = larger(most, fabs(m->qp.dense.result[i] - m->solver.linearized[0][ENTERING + i]));
    return most;
}

#endif
