/* A proof that no limit outside the dense QP is reached, which spares feedback a sweep through the horizon.
 *
 * Every row is linear in the first state and in the moves. Condensing sweeps each of those directions, and keeps the
 * largest |slope| / slack over all rows. The sum of those peaks, each times its own direction's change since the
 * preparation, bounds the share of any slack that is used. Below 1, all limits hold. */
#ifndef RUNTIME_SLACK_BOUND_H
#define RUNTIME_SLACK_BOUND_H

#include "reduction.h"

INLINE double weight_of_row(const Controller *m, int k, int row, double value)
{
    double slack = smaller(value - m->numbers.lower[k][row], m->numbers.upper[k][row] - value) + ROW_TOLERANCE;
    return m->qp.is_in[k][row] ? 0.0 : 1 / larger(slack, 1e-3 * ROW_TOLERANCE);
}

/* Before the sweeps, only the slacks in the plan are known. */
LOCAL void weigh_rows(Controller *m)
{
    for (int k = 0; HAS_BOUND && k < STAGES; k++)
        for (int row = 0; row < ROWS; row++)
            m->qp.weight[k][row] = weight_of_row(m, k, row, linearized_node(m, k, row));
}

/* Once the QP is solved for the expected state: the step has changed the slacks. */
LOCAL void establish_bound(Controller *m)
{
    Qp *qp = &m->qp;
    qp->is_bounded = HAS_BOUND && is_condensed(m);
    qp->growth = 0.0;
    for (int k = 0; HAS_BOUND && qp->is_bounded && k < STAGES; k++)
        for (int row = 0; row < ROWS; row++) {
            double weight = weight_of_row(m, k, row, qp->values[k][row]);
            if (weight > qp->growth * qp->weight[k][row])
                qp->growth = weight / qp->weight[k][row];
        }
    if (qp->is_bounded)
        copy(qp->expected_moves, qp->dense.result, MOVES);
}

LOCAL int is_within_slack(const Controller *m)
{
    const Qp *qp = &m->qp;
    const double *peak = m->reduction.peak;
    double used = 0.0;
    if (!HAS_BOUND || !qp->is_bounded)
        return 0;
    for (int i = 0; i < ENTERING; i++)
        used += peak[i] * fabs(qp->state[i] - qp->anchor[i]);
    for (int i = 0; i < MOVES; i++)
        used += peak[FIRST_MOVE + i] * fabs(qp->dense.result[i] - qp->expected_moves[i]);
    return qp->growth * used <= 1;
}

#endif
