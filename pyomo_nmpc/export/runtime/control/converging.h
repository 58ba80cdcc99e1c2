/* SQP, and what is checked of its result: a saddle point, and the domain of the model's roots. */
#ifndef RUNTIME_CONVERGING_H
#define RUNTIME_CONVERGING_H

#include "sqp.h"

/* The solver has had the roots continued below zero, but a plan that goes far there is none of the model's. */
LOCAL int is_outside_domain(Controller *m, Variables *plan)
{
    const Chain chain = horizon_of(m);
    for (int k = 0; ROOTS > 0 && k < STAGES; k += LANES) {
        run_for_stages(&chain, &domain_tape, MATRIX(plan).at, parameters_of(m), k);
        for (int i = 0; i < ROOTS * LANES; i++)
            if (m->scratch.results[i] > 1)
                return 1;
    }
    return 0;
}

/* A control that neither moves nor presses on a limit may be at a saddle point or a maximum, as a pendulum that hangs
 * straight down is. Once that has been looked into, it is not again until the cost has risen by a fifth. */
LOCAL int is_saddle_due(Controller *m, double cost)
{
    cost *= m->numbers.cost_scale;
    m->sqp.cleared = smaller(m->sqp.cleared, cost);
    return cost > 1.2 * larger(m->sqp.cleared, 0.0) + 1e-4;
}

/* Whether the second move leaves a control as it is. One that is on its way is at no such point. */
INLINE int rests(Variables *plan, int i)
{
    return fabs(plan[stage_of_move[MOVES > INPUTS ? INPUTS : 0]][ENTERING + i] - plan[0][ENTERING + i]) <= IDLE;
}

LOCAL int may_be_at_saddle(Controller *m)
{
    int is_idle = 0, is_resting = 0;
    if (!is_saddle_due(m, objective_of_qp(m)))
        return 0;
    for (int i = 0; i < INPUTS; i++) {
        is_idle |=
            fabs(m->qp.dense.result[i] - m->solver.plan[0][ENTERING + i]) <= IDLE && first_multiplier(&m->qp, i) == 0;
        is_resting |= rests(m->solver.plan, i);
    }
    return is_idle && is_resting;
}

/* Move the idle controls of the solution by a tenth of their range. `start` has the first controls before the solve. */
LOCAL int nudge(Controller *m, const double *start)
{
    double change[INPUTS];
    const double *lower = m->numbers.lower[0] + ENTERING, *upper = m->numbers.upper[0] + ENTERING;
    for (int i = 0; i < INPUTS; i++) {
        const double now = m->solver.plan[0][ENTERING + i];
        const double size = 0.1 * smaller(upper[i] - lower[i], 4 * larger(fabs(now), 1.0));
        int is_idle =
            fabs(now - start[i]) <= IDLE && fabs(first_multiplier(&m->qp, i)) <= IDLE && rests(m->solver.plan, i);
        change[i] = !is_idle ? 0.0 : now + size <= upper[i] ? size : -size;
    }
    if (largest(change, INPUTS) == 0)
        return 0;
    for (int k = 0; k < STAGES; k++)
        for (int i = 0; i < INPUTS; i++)
            m->solver.plan[k][ENTERING + i] = clipped(m->solver.plan[k][ENTERING + i] + change[i], lower[i], upper[i]);
    link_stages(m->solver.plan);
    return 1;
}

/* Linearize where the states have followed the nudge; an unstable plant's only go a part of the way. */
LOCAL int follow_nudge(Controller *m)
{
    const Chain chain = horizon_of(m);
    double *plan = MATRIX(m->solver.plan).at, *step = MATRIX(m->step).at;
    const double *found = MATRIX(m->sqp.found).at;
    int status = linearize_plan(m);
    if (status != OK)
        return status;
    newton_step(&chain, plan, plan, 0, step);
    for (int i = 0; i < STAGES * VARIABLES; i++)
        step[i] += plan[i] - found[i];
    const double length = larger(1.0, largest(step, STAGES * VARIABLES));
    for (int i = 0; i < STAGES * VARIABLES; i++)
        plan[i] = found[i] + step[i] / length;
    return linearize_plan(m);
}

/* Iterate to the end. Where a stiff or strongly curved equation lets only tiny steps pass the line search, the last
 * resort is to keep all equations solved along it. A state that suddenly does that is more likely a fault. */
LOCAL Outcome finish(Controller *m, const double *state, double tolerance, int until_it_holds)
{
    Outcome outcome = iterate(m, state, tolerance, until_it_holds);
    if (outcome.status != NO_CONVERGENCE || m->sqp.most_iterations < ENOUGH_ITERATIONS || (m->is_hurried && !HAS_KINKS))
        return outcome;
    m->curvature.is_used = 0;
    m->sqp.simulates = 1;
    if (simulate_plan(m, state) == OK && linearize_plan(m) == OK && pose_qp(m, state) == OK) {
        const Outcome last = iterate(m, state, tolerance, until_it_holds);
        outcome = has_solution(last) || last.has_unfinished ? last : outcome;
    }
    m->sqp.simulates = 0;
    if (!has_solution(outcome))
        COPY(m->solver.plan, m->unfinished);
    return outcome;
}

/* Solve again from a nudged plan, and keep the better solution. */
LOCAL void leave_saddle(Controller *m, const double *state, const double *start, double tolerance)
{
    const double before = m->solver.objective, scale = m->numbers.cost_scale;
    m->sqp.cleared = before * scale;
    COPY(m->sqp.found, m->solver.plan);
    if (!nudge(m, start))
        return;
    int is_better = follow_nudge(m) == OK && pose_qp(m, state) == OK && finish(m, state, tolerance, 0).status == OK &&
                    (before - m->solver.objective) * scale > 1e-4 + 1e-4 * fabs(before) * scale;
    if (!is_better) {
        COPY(m->solver.plan, m->sqp.found);
        m->solver.objective = before;
        m->solver.is_posed = 0;
    }
}

/* Go on from the QP that is posed. Afterwards `is_posed` says whether the last QP stands for the solution. */
LOCAL Outcome converge(Controller *m, const double *state, double tolerance, int until_it_holds)
{
    double start[INPUTS];
    copy(start, m->solver.plan[0] + ENTERING, INPUTS);
    Outcome outcome = finish(m, state, tolerance, until_it_holds);
    m->solver.is_posed = has_solution(outcome);
    m->solver.is_guessed = 0;
    if (outcome.status == OK && is_saddle_due(m, m->solver.objective))
        leave_saddle(m, state, start, tolerance);
    return has_solution(outcome) && is_outside_domain(m, m->solver.plan) ? outcome_of(OUTSIDE_DOMAIN) : outcome;
}

#endif
