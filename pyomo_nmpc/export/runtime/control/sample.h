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
LOCAL void finish_last_move(Controller *m)
{
    if (!m->has_move_to_finish)
        return;
    const int has_plan = m->fallback != FALLBACK_PLAN && m->fallback != FALLBACK_HOLD;
    m->has_move_to_finish = 0;
    m->solver.had_solution = has_plan && m->fallback != FALLBACK_UNFINISHED;
    if (has_plan) {
        double following[ENTERING];
        take_step(m);
        COPY(m->last_solution, m->fallback == FALLBACK_UNFINISHED ? m->chosen : m->solver.plan);
        m->has_last_solution = 1;
        m->solved_sample = m->sample - 1;
        following_state(m->last_solution, following);
        expect_states(m, following);
    }
    advance_predictor(m, has_plan);
    m->sqp.iterations = 0;
}

/* A limit on the iterations has always been reported as this. */
INLINE int public_status(Result result)
{
    const int status = result.cause != OK ? result.cause : result.status;
    return status == ITERATION_LIMIT ? NO_CONVERGENCE : status;
}

/* For these states, or with NULL for the controller's own prediction. So it is if they are no numbers. */
LOCAL int prepare_sample(Controller *m, const double *states)
{
    finish_last_move(m);
    refresh_numbers(m);
    scale_entering(m, m->expected);
    place_states(m, states != NULL && largest(states, STATES) < LARGEST ? states : NULL);
    if (m->predictor.status != OK)
        expect_states(m, m->expected);
    scale_entering(m, m->expected);
    /* The very same state again is the same problem, and the last plan is the best guess as it is. */
    const int has_moved =
        m->has_last_state && !(are_equal(m->expected, m->last_state, STATES) &&
                               are_equal(m->expected + WAITING, m->last_state + WAITING, ENTERING - WAITING));
    if (has_moved && !m->is_as_exported)
        advance_solver(m, m->expected);
    prepare_solver(m, m->expected);
    m->has_last_state = 0;
    m->is_prepared = 1;
    return is_solved(m->solver.prepared) ? OK : public_status(m->solver.prepared);
}

LOCAL int has_lost_values(const Controller *m)
{
    int is_lost = 0;
    for (size_t i = 0; i < sizeof m->is_lost; i++)
        is_lost |= m->is_lost[i];
    return is_lost;
}

/* It also decides which state the next sample expects, unless the move has a plan. */
LOCAL void choose_fallback(Controller *m, Result result, int is_unknown, double *controls)
{
    double state[ENTERING], following[ENTERING];
    COPY(state, m->last_state);
    copy(state, is_unknown ? m->expected : state, STATES);
    COPY(following, state);
    if (fall_back(m, result, state, controls))
        following_state(m->chosen, following);
    /* A state for which there is no solution is more likely a fault than what comes next. */
    const int is_suspect = !is_unknown && (is_among(result.status, ARE_FAILED) || result.status == INFEASIBLE);
    expect_states(m, is_suspect ? m->expected : following);
    m->blamed = result.status == INFEASIBLE ? limit_of_row[result.row] : -1;
}

LOCAL int finish_sample(Controller *m, const double *states, double *inputs)
{
    double controls[INPUTS];
    if (!m->is_prepared)
        prepare_sample(m, states);
    place_states(m, states);
    scale_entering(m, m->last_state);
    const int is_unknown = !(largest(m->last_state, STATES) < LARGEST) || has_lost_values(m);
    Result result = result_of(m->predictor.status != OK ? m->predictor.status : NOT_A_NUMBER);
    if (!is_unknown)
        result = solver_feedback(m, m->last_state, controls);
    m->fallback = NO_FALLBACK;
    m->blamed = -1;
    if (result.status != OK)
        choose_fallback(m, result, is_unknown, controls);
    for (int i = 0; i < INPUTS; i++)
        controls[i] *= entering_scale[PREVIOUS + i];
    const int conflict = check_inputs(m, controls);
    if (conflict >= 0 && result.status == OK) {
        result = result_of(INFEASIBLE);
        m->fallback = FALLBACK_SOFTENED;
        m->blamed = conflict;
    }
    copy(m->entering + PREVIOUS, controls, INPUTS);
    copy(inputs, controls, INPUTS);
    pass_sample(m);
    CLEAR(m->is_lost);
    m->sample++;
    m->is_prepared = 0;
    m->has_last_state = m->has_move_to_finish = 1;
    return public_status(result);
}

#endif
