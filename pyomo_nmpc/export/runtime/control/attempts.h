/* The real-time iteration of Diehl et al. (2002): one Newton-type step a sample, from the last plan with its old first
 * state. If it IS_GUARDED, the nonlinear model judges each step. */
#ifndef RUNTIME_ATTEMPTS_H
#define RUNTIME_ATTEMPTS_H

#include "inputs.h"
#include "sqp.h"

/* Take `solver.plan` as a guess. */
LOCAL void start_solver(Controller *m)
{
    Solver *s = &m->solver;
    s->has_plan = s->is_guess = 1;
    s->growing_steps = m->qp.guessed_rows = m->curvature.is_used = 0;
    s->last_step = 0.0;
    m->qp.dense.holding = (Holding){0, 0};
}

/* Linearize at the plan, and pose the QP for the initial state. */
LOCAL int embed(Controller *m)
{
    for (int k = 0; k < STAGES; k++) /* what no stage changes is known all along */
        copy(m->solver.plan[k] + PRESENT, m->solver.initial + PRESENT, GIVEN);
    const int status = linearize_plan(m);
    return status == OK ? pose_qp(m, m->solver.initial) : status;
}

/* A control that neither moves nor presses on a limit may be at a saddle point or a maximum, as a pendulum that hangs
 * straight down is. Once that has been looked into, it is not again until the cost has risen. */
LOCAL int is_saddle_due(Controller *m, double cost)
{
    cost *= m->numbers.cost_scale;
    m->solver.saddle_free_cost = smaller(m->solver.saddle_free_cost, cost);
    return cost > (1 + SADDLE_RISE) * larger(m->solver.saddle_free_cost, 0.0) + SADDLE_NEGLIGIBLE;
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

INLINE Result rejected(int cause) { return (Result){STEP_REJECTED, cause, -1, 0}; }

LOCAL Result tested_step(Controller *m)
{
    const int status = embed(m);
    if (status == OK && (m->solver.is_guess || !step_holds(m, 0) || may_be_at_saddle(m)))
        return rejected(OK);
    m->sqp.iterations += status == OK;
    return result_of(status);
}

/* Without safeguards, a state that is further off makes the linearization worthless. */
INLINE double trust_in(int j, double value)
{
    return is_carried_control(j) ? HUGE_VAL : TRUST * larger(1.0, fabs(value));
}

LOCAL Result plain_step(Controller *m)
{
    Solver *s = &m->solver;
    for (int j = 0; j < STATES; j++)
        if (fabs(s->initial[j] - s->plan[0][j]) > trust_in(j, s->initial[j]))
            return rejected(TOO_FAR);
    const int status = embed(m);
    if (status != OK)
        return result_of(status);
    /* A converging iteration corrects its plan less and less. */
    const double step = first_step(m);
    const int grows = step > larger(DIVERGENCE_LARGE_STEP, DIVERGENCE_SHRINKING * s->last_step);
    s->growing_steps = grows ? s->growing_steps + 1 : 0;
    s->last_step = step;
    if (s->growing_steps >= DIVERGENCE_PATIENCE || (s->growing_steps > 1 && step > DIVERGENCE_HUGE_STEP))
        return rejected(NO_CONVERGENCE);
    m->sqp.iterations++;
    return result_of(OK);
}

LOCAL void guess_at_rest(Controller *m)
{
    resting_plan(m, m->solver.initial, m->solver.plan);
    start_solver(m);
}

/* The usual solve, for the initial state. */
LOCAL Result attempt(Controller *m)
{
    if (!m->solver.has_plan)
        guess_at_rest(m);
    return IS_GUARDED ? tested_step(m) : plain_step(m);
}

#endif
