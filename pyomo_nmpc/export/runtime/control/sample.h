/* A controller's sample: preparation, feedback, and the bookkeeping that waits for the next call. */
#ifndef RUNTIME_SAMPLE_H
#define RUNTIME_SAMPLE_H

#include "dead_times.h"
#include "fallbacks.h"

INLINE void scale_entering(const Controller *m, double *scaled)
{
    for (int j = 0; j < ENTERING; j++)
        scaled[j] = m->entering[j] / entering_scale[j];
}

/* The states of this entering state are the best guess of the next. */
LOCAL void expect_states(Controller *m, const double *scaled)
{
    for (int i = 0; i < STATES; i++)
        m->entering[i] = scaled[i] * entering_scale[i];
}

/* Finish the last move, while the solver still has it. */
LOCAL void settle(Controller *m)
{
    if (!m->is_unsettled)
        return;
    const int has_plan = m->fallback == NO_FALLBACK || m->fallback == SOFTENED || m->fallback == UNFINISHED;
    m->is_unsettled = 0;
    if (has_plan) {
        double following[ENTERING];
        take_step(m);
        COPY(m->good, m->fallback == UNFINISHED ? m->chosen : m->solver.plan);
        m->has_good = 1;
        m->good_is_finished = m->fallback != UNFINISHED;
        m->good_sample = m->sample - 1;
        following_state(m->good, following);
        expect_states(m, following);
    }
    advance_run_up(m, has_plan);
    m->sqp.iterations = 0;
}

/* For these states, or with NULL for the controller's own prediction. So it is if they are no numbers. */
LOCAL int prepare_sample(Controller *m, const double *states)
{
    settle(m);
    refresh_numbers(m);
    scale_entering(m, m->expected);
    place_states(m, states != NULL && largest(states, STATES) < 1e150 ? states : NULL);
    if (m->run_up.status != OK)
        expect_states(m, m->expected);
    scale_entering(m, m->expected);
    /* The very same state again is the same problem, and the last plan is the best guess as it is. */
    const int has_moved =
        m->has_last_state && !(are_equal(m->expected, m->last_state, STATES) &&
                               are_equal(m->expected + WAITING, m->last_state + WAITING, ENTERING - WAITING));
    prepare_plan(m, m->expected, has_moved);
    m->has_last_state = 0;
    m->is_prepared = 1;
    return m->failure.status;
}

LOCAL int has_lost_values(const Controller *m)
{
    int is_lost = 0;
    for (size_t i = 0; i < sizeof m->is_lost; i++)
        is_lost |= m->is_lost[i];
    return is_lost;
}

/* When the solver has given no controls. Returns OK if another try has. */
LOCAL int find_safe_controls(Controller *m, Outcome outcome, const double *given, double *controls)
{
    double state[ENTERING], following[ENTERING];
    copy(state, given, ENTERING);
    if (!(largest(state, STATES) < 1e150) || has_lost_values(m)) {
        copy(state, m->expected, STATES);
        outcome = (Outcome){m->run_up.status != OK ? m->run_up.status : NOT_A_NUMBER, -1, !m->restarts, 0, 1};
    } else if ((outcome = recover(m, outcome, state, controls)).status == OK) {
        return OK;
    }
    m->blamed = outcome.status == INFEASIBLE ? limit_of_row[outcome.row] : -1;
    copy(following, state, ENTERING);
    if (fall_back(m, outcome, state, controls))
        following_state(m->chosen, following);
    /* A state for which there is no solution is more likely a fault than what comes next. */
    expect_states(m, outcome.resumes || outcome.is_final ? following : m->expected);
    return outcome.status;
}

LOCAL int finish_sample(Controller *m, const double *states, double *inputs)
{
    double controls[INPUTS], *previous = m->entering + PREVIOUS;
    if (!m->is_prepared)
        prepare_sample(m, states);
    place_states(m, states);
    scale_entering(m, m->last_state);
    Outcome outcome = m->failure;
    if (outcome.status == OK)
        outcome = has_lost_values(m) ? outcome_of(NOT_A_NUMBER) : solver_feedback(m, m->last_state, controls);
    m->fallback = NO_FALLBACK;
    m->blamed = -1;
    const int status = outcome.status == OK ? OK : find_safe_controls(m, outcome, m->last_state, controls);
    for (int i = 0; i < INPUTS; i++)
        controls[i] = clipped_input(m, i, controls[i] * entering_scale[PREVIOUS + i], previous[i]);
    if (COUPLED > 0 && (status != OK || breaks_coupling(m, controls)))
        project_inputs(m, controls);
    copy(previous, controls, INPUTS);
    copy(inputs, controls, INPUTS);
    pass_sample(m);
    CLEAR(m->is_lost);
    m->sample++;
    m->failure = outcome_of(OK);
    m->is_prepared = 0;
    m->has_last_state = m->is_unsettled = 1;
    return status;
}

#endif
