/* The real-time iteration of Diehl et al. (2002): one Newton-type step a sample, from the last plan with its old first
 * state.
 *
 * If it IS_GUARDED, the nonlinear model judges each step. Where the linearization does not hold, preparation goes on as
 * SQP until a step does, and a plan that starts from a guess is converged. */
#ifndef RUNTIME_REAL_TIME_H
#define RUNTIME_REAL_TIME_H

#include "converging.h"

/* Forget the past, and take `solver.plan` as the guess. */
LOCAL void start_solver(Controller *m)
{
    Solver *s = &m->solver;
    s->is_guessed = 1;
    s->is_stepped = s->is_settled = s->growing = m->qp.likelies = 0;
    s->last_step = 0.0;
    m->qp.dense.holding = (Holding){0, 0};
}

/* The rest of a feedback's step waits until the move is out. */
LOCAL void take_step(Controller *m)
{
    if (!m->solver.is_stepped)
        return;
    m->solver.is_stepped = 0;
    adopt_step(m);
    note_binding_rows(&m->qp);
    if (IS_GUARDED)
        learn_from_step(m);
}

/* A sample has passed. */
LOCAL void advance_solver(Controller *m)
{
    Qp *qp = &m->qp;
    take_step(m);
    if (SHIFTS) {
        double start[ENTERING];
        following_state(m->solver.plan, start);
        for (int k = 0; k < STAGES; k++)
            copy(m->solver.plan[k], m->solver.plan[later_stage[k]], VARIABLES);
        copy(m->solver.plan[0], start, ENTERING);
        link_stages(m->solver.plan);
    }
    /* A limit may bind at a fixed time, or at a fixed place in the horizon. The two lists are merged roughly in order,
     * so that rows of the same stages share a sweep. */
    int count = 0;
    for (int i = 0; i < qp->likelies; i++)
        marks_of(qp)[qp->likely[i]] |= 2;
    for (int i = 0; i < qp->likelies; i++)
        if (qp->likely[i] >= ROWS)
            marks_of(qp)[qp->likely[i] - ROWS] |= 2;
    for (int row = 0; qp->likelies > 0 && row < STAGES * ROWS; row++) {
        if (marks_of(qp)[row] & 2 && count < QP_ROWS)
            qp->likely[count++] = row;
        marks_of(qp)[row] &= 1;
    }
    qp->likelies = count;
}

LOCAL int linearize_and_pose(Controller *m, const double *expected)
{
    take_step(m);
    m->curvature.is_used = 0;
    for (int k = 0; k < STAGES; k++) /* what no stage changes is known all along */
        copy(m->solver.plan[k] + PRESENT, expected + PRESENT, GIVEN);
    int status = linearize_plan(m);
    return status == OK ? pose_qp(m, expected) : status;
}

/* Without safeguards, a state that is off by half its size makes the linearization worthless. */
INLINE double trust_in(int j, double value)
{
    return is_carried_control(j) ? HUGE_VAL : 0.5 * larger(1.0, fabs(value));
}

/* Feedback is going to answer the present QP. */
LOCAL Outcome get_ready(Controller *m)
{
    if (IS_GUARDED)
        expect_state(m);
    for (int j = 0; !IS_GUARDED && j < ENTERING; j++)
        m->qp.reach[j] = trust_in(j, m->qp.anchor[j]);
    establish_bound(m);
    return outcome_of(OK);
}

LOCAL Outcome prepare_plainly(Controller *m, const double *expected)
{
    Solver *s = &m->solver;
    take_step(m);
    for (int j = 0; j < STATES; j++)
        if (fabs(expected[j] - s->plan[0][j]) > trust_in(j, expected[j]))
            return outcome_of(TOO_FAR);
    int status = linearize_and_pose(m, expected);
    if (status != OK)
        return outcome_of(status);
    /* A converging iteration corrects its plan less and less. */
    const double step = first_step(m);
    s->growing = step > larger(0.5, 0.9 * s->last_step) ? s->growing + 1 : 0;
    s->last_step = step;
    return s->growing >= 4 || (s->growing > 1 && step > 100) ? outcome_of(NO_CONVERGENCE) : get_ready(m);
}

LOCAL Outcome prepare_guarded(Controller *m, const double *expected)
{
    Solver *s = &m->solver;
    s->is_settled = 0;
    int status = linearize_and_pose(m, expected);
    if (status != OK)
        return outcome_of(status);
    if (!s->is_guessed && step_holds(m, 0) && !may_be_at_saddle(m))
        return get_ready(m);
    const Outcome outcome = converge(m, expected, 1e-8, !s->is_guessed);
    if (!has_solution(outcome))
        return outcome;
    if (s->is_posed) {
        COPY(s->plan, s->linearized);
        return get_ready(m);
    }
    if (linearize_plan(m) == OK && pose_qp(m, expected) == OK && unkept_limit(&m->qp).status == outcome.status &&
        first_step(m) < 1e-3 && step_holds(m, 0))
        return get_ready(m);
    /* No QP can stand for the problem, as on a kink. The plan is an answer for this very state. */
    s->is_settled = 1;
    s->settled_outcome = outcome;
    copy(s->settled_at, expected, ENTERING);
    return outcome_of(OK);
}

LOCAL Outcome prepare_solver(Controller *m, const double *expected)
{
    m->sqp.iterations++;
    return IS_GUARDED ? prepare_guarded(m, expected) : prepare_plainly(m, expected);
}

/* The first controls for the real state. Beyond the QP's reach, the step is tested first. */
LOCAL Outcome solver_feedback(Controller *m, const double *state, double *controls)
{
    Solver *s = &m->solver;
    if (s->is_settled) {
        for (int j = 0; j < ENTERING; j++)
            if (!(fabs(state[j] - s->settled_at[j]) <= 1e-6 * (1 + fabs(s->settled_at[j]))))
                return outcome_of(TOO_FAR);
        copy(controls, s->plan[0] + ENTERING, INPUTS);
        return s->settled_outcome;
    }
    Outcome outcome = answer_qp(m, state);
    if (outcome.status == TOO_FAR && IS_GUARDED) {
        for (int j = 0; j < ENTERING; j++)
            m->qp.reach[j] = HUGE_VAL;
        outcome = answer_qp(m, state);
        if (has_solution(outcome) && !step_holds(m, 0)) {
            CLEAR(m->check.surprises);
            return outcome_of(TOO_FAR);
        }
    }
    s->is_stepped = has_solution(outcome);
    copy(controls, m->qp.dense.result, INPUTS);
    return outcome;
}

#endif
