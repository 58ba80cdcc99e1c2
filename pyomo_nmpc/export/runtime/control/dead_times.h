/* No move can act before the shortest dead time has passed. The horizon starts there, and the state is carried through
 * the LEAD stages before it, whose controls are in the history.
 *
 * Their last solution, shifted, is nearly the next. So Newton's method goes on with old factors, and an iteration takes
 * only the residuals and one sweep. */
#ifndef RUNTIME_DEAD_TIMES_H
#define RUNTIME_DEAD_TIMES_H

#include "inputs.h"

INLINE Chain lead_of(Controller *m) { return CHAIN(&horizon_stage, SOME(LEAD), m->predictor.chain, m->scratch); }

LOCAL void factor_predictor(Controller *m)
{
    const Chain chain = lead_of(m);
    m->predictor.has_plan = linearize(&chain, MATRIX(m->predictor.plan).at, MATRIX(m->numbers.parameters).at) == OK;
    m->predictor.rate = SLOW_RATE;
}

/* On `trial`. The error that is left may be a share of the change from the last solution. */
LOCAL int iterate_predictor(Controller *m)
{
    const Chain chain = lead_of(m);
    DelayPredictor *r = &m->predictor;
    double *nodes = m->scratch.nodes, entering[ENTERING], last = HUGE_VAL, allowed = LEAD_NEWTON_TOLERANCE;
    CLEAR(r->sizes);
    for (int k = 0; k < LEAD; k++)
        for (int j = 0; j < VARIABLES; j++)
            r->sizes[j] = larger(r->sizes[j], 1 + fabs(r->trial[k][j]));
    for (int iteration = 0; iteration < LEAD_NEWTON_MAX_ITERATIONS; iteration++) {
        double length = 0.0;
        evaluate(&chain, &values_tape, MATRIX(r->trial).at, MATRIX(m->numbers.parameters).at, MATRIX(r->found).at,
                 FUNCTIONS);
        CLEAR(entering);
        for (int k = 0; k < LEAD; k++) {
            copy(nodes, entering, ENTERING);
            clear(nodes + ENTERING, INPUTS);
            sweep_errors(&chain, k, r->found[k], nodes);
            for (int j = 0; j < VARIABLES; j++) {
                r->trial[k][j] += nodes[j];
                length = isfinite(nodes[j]) ? larger(length, fabs(nodes[j]) / r->sizes[j]) : HUGE_VAL;
            }
            for (int i = 0; i < ENTERING; i++)
                entering[i] = nodes[horizon_stage.leaving[i]];
        }
        /* Without a second step to measure it by, the rate is taken to grow, so that it is measured now and then. */
        r->rate = iteration == 0 ? RATE_GROWTH * larger(larger(r->rate, length), LEAST_RATE) : length / last;
        if (!isfinite(length) || !(r->rate < LEAD_NEWTON_MAX_RATE || iteration == 0 || length < LEAD_NEWTON_TOLERANCE))
            return 0;
        allowed = iteration == 0 ? larger(allowed, LEAD_SHARE * length) : allowed;
        if (LEAD_NEWTON_SAFETY * smaller(r->rate, LEAD_NEWTON_MAX_RATE) * length <= allowed) {
            r->rate = length < LEAD_NEWTON_TOLERANCE ? smaller(r->rate, SLOW_RATE) : r->rate;
            return 1;
        }
        last = length;
    }
    return 0;
}

/* `trial` = the plan, with what is known put in. */
LOCAL void guess_predictor(DelayPredictor *r)
{
    COPY(r->trial, r->plan);
    for (int k = 0; k < LEAD; k++) {
        copy(r->trial[k], r->known[k], INTERNAL);
        for (int i = 0; k > 0 && i < STATES; i++)
            r->trial[k][i] = r->trial[k - 1][horizon_stage.leaving[i]];
    }
}

LOCAL int simulate_predictor(Controller *m)
{
    const Chain chain = lead_of(m);
    DelayPredictor *r = &m->predictor;
    guess_predictor(r);
    int status = simulate(&chain, MATRIX(r->trial).at, MATRIX(m->numbers.parameters).at, r->known[0],
                          MATRIX(r->plan).at, MATRIX(m->step).at);
    r->has_plan = 0;
    if (status == OK)
        factor_predictor(m);
    return status;
}

/* Fill `known` with each stage's entering state and controls. Returns whether any has changed. */
LOCAL int know_predictor(Controller *m, const double *states)
{
    int has_changed = 0;
    for (int k = 0; k < LEAD; k++)
        for (int j = 0; j < INTERNAL; j++) {
            const int entry = lead_history[k * INTERNAL + j], place = j < ENTERING ? j : PREVIOUS + j - ENTERING;
            const double given = entry >= 0 ? m->history[entry] : j < STATES ? states[j] : m->entering[place];
            const double value = given / entering_scale[place];
            has_changed |= value != m->predictor.known[k][j];
            m->predictor.known[k][j] = value;
        }
    return has_changed;
}

LOCAL int solve_predictor(Controller *m, const double *states)
{
    DelayPredictor *r = &m->predictor;
    if (!know_predictor(m, states) && r->has_plan && r->is_solved && r->is_current)
        return OK;
    r->is_solved = r->is_current = 1;
    if (r->has_plan) {
        guess_predictor(r);
        if (iterate_predictor(m)) {
            COPY(r->plan, r->trial);
            return OK;
        }
        if (simulate_predictor(m) == OK)
            return OK;
    }
    resting_stage(m, r->known[0], r->plan[0]);
    for (int k = 1; k < LEAD; k++)
        copy(r->plan[k], r->plan[0], VARIABLES);
    return simulate_predictor(m);
}

/* Complete the entering state for the plant's states of now; with NULL, for those that are expected. */
LOCAL void place_states(Controller *m, const double *states)
{
    DelayPredictor *r = &m->predictor;
    for (int j = WAITING; j < ENTERING; j++)
        m->entering[j] = m->history[waiting_history[j - WAITING]];
    r->status = OK;
    if (states == NULL) {
        if (LEAD > 0 && r->has_plan && r->rate > SLOW_RATE)
            factor_predictor(m);
    } else if (LEAD > 0 && largest(states, STATES) < LARGEST) {
        r->status = solve_predictor(m, states);
        for (int i = 0; i < STATES; i++)
            m->entering[i] =
                r->status == OK ? r->plan[SOME(LEAD) - 1][horizon_stage.leaving[i]] * entering_scale[i] : (double)NAN;
    } else {
        copy(m->entering, states, STATES);
    }
}

/* A sample has passed, and the first stages of the last move's plan join the lead, if there is such a plan. */
LOCAL void advance_predictor(Controller *m, int has_plan)
{
    DelayPredictor *r = &m->predictor;
    r->has_plan = r->has_plan && has_plan && r->is_solved && STAGES >= STRIDE;
    for (int k = 0; r->has_plan && k < LEAD; k++)
        copy(r->plan[k], k + STRIDE < LEAD ? r->plan[k + STRIDE] : m->last_solution[k + STRIDE - LEAD], VARIABLES);
    r->is_solved = 0;
}

/* The inputs in force and the present disturbances go into the history. */
LOCAL void pass_sample(Controller *m)
{
    for (int line = 0; line < LINES; line++) {
        double *line_history = m->history + line_start[line];
        copy(line_history, line_history + 1, line_size[line] - 1);
        line_history[line_size[line] - 1] = m->entering[line_source[line]];
    }
}

#endif
