/* The solver from sample to sample: warm starts, restarts, and what is tried when it has failed. */
#ifndef RUNTIME_PLANNER_H
#define RUNTIME_PLANNER_H

#include "inputs.h"
#include "real_time.h"

/* A plain real-time iteration gets SQP from a fresh start. With a solution, that is the plan. */
LOCAL Outcome rescue(Controller *m, const double *state)
{
    resting_plan(m, state, m->solver.plan);
    start_solver(m);
    m->sqp.iterations++;
    int status = linearize_and_pose(m, state);
    Outcome outcome = status == OK ? converge(m, state, 1e-9, 0) : outcome_of(status);
    start_solver(m);
    return outcome;
}

LOCAL Outcome prepare_from_export(Controller *m, const double *expected)
{
    COPY(m->solver.plan, exported_plan);
    start_solver(m);
    return prepare_solver(m, expected);
}

/* The very QP that had been prepared at the export. */
LOCAL Outcome pose_as_exported(Controller *m, const double *expected)
{
    COPY(m->solver.plan, exported_plan);
    m->curvature.is_used = EXPORTED_IS_EXACT;
    copy(m->sqp.multiplier, exported_multiplier, EXPORTED_IS_EXACT ? VIOLATIONS - ENTERING : 0);
    m->sqp.iterations++;
    int status = linearize_plan(m);
    status = status == OK ? pose_qp(m, expected) : status;
    return status == OK ? get_ready(m) : outcome_of(status);
}

LOCAL Outcome prepare_or_restart(Controller *m, const double *expected, int advances)
{
    if (!m->restarts) {
        if (advances)
            advance_solver(m);
        Outcome outcome = prepare_solver(m, expected);
        if (has_solution(outcome) || outcome.resumes)
            return outcome;
        if (!IS_GUARDED && has_solution(rescue(m, expected)))
            return prepare_solver(m, expected);
    }
    /* The first plan has been found at the export, where IPOPT could help. */
    if (m->is_as_exported && are_equal(expected, exported_expected, ENTERING)) {
        m->sqp.cleared = EXPORTED_CLEARED;
        return EXPORTED_IS_POSED ? pose_as_exported(m, expected) : prepare_from_export(m, expected);
    }
    resting_plan(m, expected, m->solver.plan);
    start_solver(m);
    const Outcome outcome = prepare_solver(m, expected);
    if (outcome.status == OK || outcome.resumes || m->is_hurried || !IS_GUARDED)
        return outcome;
    /* That plan is also a second guess, in the place of IPOPT. */
    COPY(m->chosen, m->unfinished);
    if (prepare_from_export(m, expected).status == OK)
        return outcome_of(OK);
    COPY(m->unfinished, m->chosen);
    return outcome;
}

/* Whether a fallback has kept the plant nearer to the start of an unfinished plan than to its next node. A shift would
 * then undo each sample's progress. */
LOCAL int stays_behind(Controller *m, const double *expected)
{
    double following[ENTERING], nearer = 0.0;
    take_step(m);
    following_state(m->solver.plan, following);
    for (int j = 0; j < ENTERING; j++)
        nearer += fabs(expected[j] - following[j]) - fabs(expected[j] - m->solver.plan[0][j]);
    return nearer > 0;
}

INLINE int follows_finished_plan(const Controller *m)
{
    return m->has_good && m->good_is_finished && m->sample - m->good_sample <= 1;
}

LOCAL void prepare_plan(Controller *m, const double *expected, int advances)
{
    /* One faulty state must not stall the iteration. If the next sample fails too, it takes its time. */
    m->is_hurried = follows_finished_plan(m);
    advances = advances && (m->is_hurried || !IS_GUARDED || m->restarts || !stays_behind(m, expected));
    m->failure = prepare_or_restart(m, expected, advances);
    m->restarts = m->failure.status != OK && !m->failure.resumes;
    m->is_as_exported = 0;
}

/* Controls after all, or the failure that stays. `outcome` is that of feedback, or of a preparation that has failed. */
LOCAL Outcome recover(Controller *m, Outcome outcome, const double *state, double *controls)
{
    int is_news = m->failure.status == OK ? outcome.status == TOO_FAR : !are_equal(state, m->expected, ENTERING);
    if (is_news && !m->failure.resumes) { /* the real state may be fine where the expected one was not */
        m->restarts = m->restarts && IS_GUARDED;
        prepare_plan(m, state, 0);
        outcome = m->failure.status != OK ? m->failure : solver_feedback(m, state, controls);
    }
    if (IS_GUARDED || has_solution(outcome) || outcome.resumes)
        return outcome;
    const Outcome rescued = rescue(m, state);
    if (!has_solution(rescued)) {
        outcome.has_unfinished |= rescued.has_unfinished;
        return outcome;
    }
    m->restarts = 0;
    copy(controls, m->solver.plan[0] + ENTERING, INPUTS);
    return rescued;
}

#endif
