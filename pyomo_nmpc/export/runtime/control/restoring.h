/* The controller as it was exported. */
#ifndef RUNTIME_RESTORING_H
#define RUNTIME_RESTORING_H

#include "sample.h"

LOCAL void restore_solver(Controller *m)
{
    COPY(m->solver.plan, exported_plan);
    m->solver.is_guessed = EXPORTED_IS_GUESSED;
    m->solver.last_step = EXPORTED_LAST_STEP;
    m->solver.growing = EXPORTED_GROWING;
    m->qp.likelies = EXPORTED_LIKELIES;
    for (int i = 0; i < EXPORTED_LIKELIES; i++)
        m->qp.likely[i] = exported_likely[i];
    m->sqp.cleared = EXPORTED_IS_FIRST ? -HUGE_VAL : EXPORTED_CLEARED;
    m->sqp.most_iterations = ENOUGH_ITERATIONS;
    m->curvature.last_damping = EXPORTED_DAMPING;
    m->check.skipped = EXPORTED_SKIPPED;
    COPY(m->check.proven, exported_proven);
    COPY(m->check.surprises, exported_surprises);
    COPY(m->check.effects, exported_effects);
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
    COPY(m->good, exported_good);
    m->has_good = EXPORTED_HAS_GOOD;
    m->good_is_finished = EXPORTED_GOOD_IS_FINISHED;
    m->good_sample = EXPORTED_GOOD_SAMPLE;
    m->restarts = EXPORTED_RESTARTS;
    m->is_as_exported = EXPORTED_IS_FIRST;
    m->blamed = -1;
    restore_solver(m);
    refresh_numbers(m);
    if (EXPORTED_HAS_LEAD) {
        copy(MATRIX(m->run_up.plan).at, exported_lead, LEAD * VARIABLES);
        factor_run_up(m);
    }
    if (EXPORTED_IS_PREPARED && EXPORTED_IS_POSED) {
        COPY(m->expected, exported_expected);
        m->is_hurried = follows_finished_plan(m);
        m->failure = pose_as_exported(m, m->expected);
        m->is_prepared = 1;
    } else if (EXPORTED_IS_PREPARED) {
        prepare_sample(m, NULL);
    }
}

#endif
