/* The controller as it was exported. */
#ifndef RUNTIME_RESTORING_H
#define RUNTIME_RESTORING_H

#include "sample.h"

LOCAL void forget_solver(Controller *m)
{
    memset(&m->solver, 0, sizeof m->solver);
    memset(&m->check, 0, sizeof m->check);
    m->solver.saddle_free_cost = -HUGE_VAL;
}

/* Python's `SolverState`. Before the first plan, it has the one that was found for the export. */
LOCAL void restore_solver(Controller *m)
{
    Solver *s = &m->solver;
    COPY(s->plan, exported_plan);
    copy(s->duals, exported_duals, EXPORTED_IS_EXACT ? VIOLATIONS - ENTERING : 0);
    s->has_plan = EXPORTED_HAS_PLAN;
    s->is_guess = EXPORTED_IS_GUESS;
    s->damping = EXPORTED_DAMPING;
    s->last_step = EXPORTED_LAST_STEP;
    s->growing_steps = EXPORTED_GROWING_STEPS;
    s->saddle_free_cost = EXPORTED_IS_FIRST ? -HUGE_VAL : EXPORTED_SADDLE_FREE_COST;
    s->had_solution = EXPORTED_HAD_SOLUTION;
    m->curvature.is_used = EXPORTED_IS_EXACT;
    m->qp.guessed_rows = EXPORTED_GUESSED_ROWS;
    for (int i = 0; i < EXPORTED_GUESSED_ROWS; i++)
        m->qp.active_set_guess[i] = exported_active_set_guess[i];
    m->check.skipped = EXPORTED_SKIPPED;
    COPY(m->check.proven, exported_proven);
    COPY(m->check.prediction_errors, exported_prediction_errors);
    COPY(m->check.effects, exported_effects);
    m->sqp.most_iterations = ENOUGH_ITERATIONS;
}

/* Into memory that is all zero. */
LOCAL void restore(Controller *m)
{
    COPY(m->numbers.setpoint, exported_setpoint);
    COPY(m->numbers.weight, exported_weight);
    COPY(m->numbers.limit, exported_limit);
    m->numbers.is_stale = 1;
    COPY(m->entering, exported_entering);
    COPY(m->history, exported_history);
    for (int i = 0; i < GIVEN + HISTORY; i++)
        m->is_lost[i] = (unsigned char)exported_is_lost[i];
    m->clock = EXPORTED_CLOCK;
    m->sample = EXPORTED_SAMPLE;
    COPY(m->last_state, exported_last_state);
    m->has_last_state = EXPORTED_HAS_LAST_STATE;
    COPY(m->last_solution, exported_last_solution);
    m->has_last_solution = EXPORTED_HAS_LAST_SOLUTION;
    m->solved_sample = EXPORTED_SOLVED_SAMPLE;
    m->is_as_exported = EXPORTED_IS_FIRST;
    m->blamed = -1;
    restore_solver(m);
    refresh_numbers(m);
    if (EXPORTED_HAS_LEAD) {
        copy(MATRIX(m->predictor.plan).at, exported_lead, LEAD * VARIABLES);
        const Chain chain = lead_of(m);
        m->predictor.has_plan = linearize(&chain, exported_factored_lead, exported_factored_parameters) == OK;
        m->predictor.rate = EXPORTED_LEAD_RATE;
    }
    if (EXPORTED_IS_PREPARED && EXPORTED_IS_POSED) {
        COPY(m->expected, exported_expected);
        COPY(m->solver.initial, exported_expected);
        pose_as_exported(m);
        m->is_prepared = 1;
    } else if (EXPORTED_IS_PREPARED) {
        prepare_sample(m, NULL);
    }
}

#endif
