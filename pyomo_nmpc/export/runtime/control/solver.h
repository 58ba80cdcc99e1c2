/* The solver from sample to sample: it solves for the expected state, and feedback corrects that by one QP. */
#ifndef RUNTIME_SOLVER_H
#define RUNTIME_SOLVER_H

#include "recoveries.h"

/* The rest of a feedback's step waits until the move is out. The plan is then the solution. */
LOCAL void take_step(Controller *m)
{
    Solver *s = &m->solver;
    if (!s->has_stepped)
        return;
    s->has_stepped = s->is_posed = m->curvature.is_used = 0;
    store_solution(m, s->plan);
    warm_start_next_qp(m);
    if (IS_GUARDED)
        learn_from_step(m);
}

/* Whether a fallback has kept the plant nearer to the start of an unfinished plan than to its next node. A shift would
 * then undo each sample's progress. */
LOCAL int stays_behind(Controller *m, const double *expected)
{
    double following[ENTERING], nearer = 0.0;
    following_state(m->solver.plan, following);
    for (int j = 0; j < ENTERING; j++)
        nearer += fabs(expected[j] - following[j]) - fabs(expected[j] - m->solver.plan[0][j]);
    return nearer > 0;
}

/* A sample has passed. */
LOCAL void advance_solver(Controller *m, const double *expected)
{
    Qp *qp = &m->qp;
    m->curvature.is_used = 0;
    if (!m->solver.has_plan || (!m->solver.had_solution && stays_behind(m, expected)))
        return;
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
    for (int i = 0; i < qp->guessed_rows; i++)
        marks_of(qp)[qp->active_set_guess[i]] |= 2;
    for (int i = 0; i < qp->guessed_rows; i++)
        if (qp->active_set_guess[i] >= ROWS)
            marks_of(qp)[qp->active_set_guess[i] - ROWS] |= 2;
    for (int row = 0; qp->guessed_rows > 0 && row < STAGES * ROWS; row++) {
        if (marks_of(qp)[row] & 2 && count < QP_ROWS)
            qp->active_set_guess[count++] = row;
        marks_of(qp)[row] &= 1;
    }
    qp->guessed_rows = count;
}

/* Feedback is going to answer the present QP. */
LOCAL void get_ready(Controller *m)
{
    if (IS_GUARDED)
        expect_state(m);
    for (int j = 0; !IS_GUARDED && j < ENTERING; j++)
        m->qp.reach[j] = trust_in(j, m->qp.anchor[j]);
    establish_bound(m);
}

/* Whether a QP at the iterate stands for this result. On a kink none does. */
LOCAL int poses_qp_for(Controller *m, Result result)
{
    COPY(m->solver.plan, m->iterate);
    m->curvature.is_used = 0;
    return linearize_plan(m) == OK && pose_qp(m, m->solver.initial) == OK &&
           worst_violation(&m->qp).status == result.status && first_step(m) < AGREEING_STEP &&
           (!IS_GUARDED || step_holds(m, 0));
}

LOCAL Result attempt_from_export(Controller *m)
{
    COPY(m->solver.plan, exported_plan);
    start_solver(m);
    return attempt(m);
}

/* Finish the solve, and leave a QP for feedback if one can stand for the solution. */
LOCAL void anticipate(Controller *m, Result first)
{
    Solver *s = &m->solver;
    Result result = supervise(m, first, NULL);
    /* IPOPT has helped to find the exported plan, which makes it a second guess. */
    if (IS_GUARDED && is_among(result.status, ARE_FAILED) && !s->had_solution)
        result = followed_by(result, supervise(m, attempt_from_export(m), NULL));
    s->prepared = result;
    s->is_guess = 0;
    s->has_plan = is_solved(result) || is_among(result.status, ARE_INTERRUPTED);
    m->curvature.is_used &= is_solved(result);
    s->is_posed = is_solved(result) && (!result.has_iterate || s->iterate_is_posed || poses_qp_for(m, result));
    if (s->is_posed)
        get_ready(m);
}

/* The very QP that had been prepared at the export, which follows from the solver's state. */
LOCAL void pose_as_exported(Controller *m)
{
    Solver *s = &m->solver;
    s->has_plan = 1;
    s->is_guess = 0;
    s->prepared = result_of(embed(m));
    s->is_posed = s->prepared.status == OK;
    m->sqp.iterations++;
    if (s->is_posed)
        get_ready(m);
}

LOCAL void prepare_solver(Controller *m, const double *expected)
{
    const int is_as_exported = m->is_as_exported && are_equal(expected, exported_expected, ENTERING);
    m->is_as_exported = 0;
    copy(m->solver.initial, expected, ENTERING);
    if (is_as_exported) /* the first plan has been found at the export, where IPOPT could help */
        m->solver.saddle_free_cost = EXPORTED_SADDLE_FREE_COST;
    if (is_as_exported && EXPORTED_IS_POSED)
        pose_as_exported(m);
    else
        anticipate(m, is_as_exported ? attempt_from_export(m) : attempt(m));
}

/* Beyond the QP's reach, the step is tested first. */
LOCAL Result answer(Controller *m, const double *state)
{
    Result result = answer_qp(m, state);
    if (result.status == TOO_FAR && IS_GUARDED) {
        for (int j = 0; j < ENTERING; j++)
            m->qp.reach[j] = HUGE_VAL;
        result = answer_qp(m, state);
        if (is_solved(result) && !step_holds(m, 0)) {
            reject_step(m);
            result = result_of(TOO_FAR);
        }
    }
    m->solver.has_stepped = is_solved(result);
    result.cause = result.status == TOO_FAR ? OK : result.cause;
    return result;
}

/* Without a QP, what has been prepared stands only for its own state. */
LOCAL int serves(const Solver *s, const double *state)
{
    int is_same = 1;
    for (int j = 0; j < ENTERING; j++)
        is_same &= fabs(state[j] - s->initial[j]) <= SAME_STATE * (1 + fabs(s->initial[j]));
    return is_same || is_among(s->prepared.status, ARE_INTERRUPTED);
}

/* If the result is solved, the first controls are filled in. */
LOCAL Result solver_feedback(Controller *m, const double *state, double *controls)
{
    Solver *s = &m->solver;
    Result result = s->is_posed ? answer(m, state) : s->prepared;
    if (s->is_posed ? !is_solved(result) : !serves(s, state)) {
        copy(s->initial, state, ENTERING);
        anticipate(m, s->is_posed ? result : (Result){TOO_FAR, OK, -1, 0});
        result = s->is_posed ? answer(m, state) : s->prepared;
    }
    copy(controls, s->is_posed ? m->qp.dense.result : s->plan[0] + ENTERING, INPUTS);
    return result;
}

#endif
