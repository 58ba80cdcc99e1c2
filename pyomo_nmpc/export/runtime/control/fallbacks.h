/* What the controller does when a solve has failed. The nonlinear model makes sure that it is no worse than holding. */
#ifndef RUNTIME_FALLBACKS_H
#define RUNTIME_FALLBACKS_H

#include "solver.h"

/* What a plan really achieves. */
typedef struct {
    int kind;
    double violation, cost; /* the first of the hard limits that may give way */
} Appraisal;

/* Of `m->simulated`, if that satisfies the equations to this tolerance. */
LOCAL int appraise(Controller *m, double tolerance, Appraisal *appraisal)
{
    const Chain chain = horizon_of(m);
    if (linearize(&chain, MATRIX(m->simulated).at, parameters_of(m)) != OK || is_outside_domain(m, m->simulated))
        return 0;
    appraisal->violation = appraisal->cost = 0.0;
    for (int k = 0; k < STAGES; k++) {
        const double *found = chain.found + k * FUNCTIONS;
        if (!(largest(found, EQUATIONS) <= tolerance))
            return 0;
        for (int node = 0; node < NODES; node++) {
            const double value = node < VARIABLES ? m->simulated[k][node] : found[EQUATIONS + node - VARIABLES];
            if (node >= ROWS)
                appraisal->cost += value * value;
            else if (is_soft(node))
                appraisal->cost += violation_cost(m, k, node, value);
            else if (!(row_kind[node] & FIRM))
                appraisal->violation += violation_of(m, k, node, value);
        }
    }
    return 1;
}

/* Limits come first, and the cost decides between equal violations. */
LOCAL int is_worse(Appraisal one, Appraisal other)
{
    if (fabs(one.violation - other.violation) > KEPT * STAGES + EQUAL * other.violation)
        return one.violation > other.violation;
    return one.cost > other.cost + EQUAL * fabs(other.cost);
}

/* Make `m->guess` the chosen plan if it is better than the best, and violates the limits by at most so much. It is
 * taken as it is if it satisfies the equations to the tolerance, as an unstable plant's cannot be simulated. */
LOCAL void consider(Controller *m, int kind, const double *state, double tolerance, double most, Appraisal *best)
{
    const Chain chain = horizon_of(m);
    Appraisal appraisal = {kind, 0.0, 0.0};
    COPY(m->simulated, m->guess);
    if (!(tolerance > 0 && appraise(m, tolerance, &appraisal))) {
        const int status =
            simulate(&chain, MATRIX(m->guess).at, parameters_of(m), state, MATRIX(m->simulated).at, MATRIX(m->step).at);
        if (status != OK || !appraise(m, HUGE_VAL, &appraisal))
            return;
    }
    if (appraisal.violation <= most && (best->kind == NO_FALLBACK || is_worse(*best, appraisal))) {
        *best = appraisal;
        COPY(m->chosen, m->simulated);
    }
}

LOCAL void clip_guess(Controller *m)
{
    for (int k = 0; k < STAGES; k++)
        for (int j = ENTERING; j < INTERNAL; j++)
            m->guess[k][j] = clipped(m->guess[k][j], m->numbers.lower[k][j], m->numbers.upper[k][j]);
    link_stages(m->guess);
}

/* The controls that the last good plan has for stage k from now; NULL if it has run out. */
LOCAL const double *old_controls(const Controller *m, int k)
{
    const double *edge = stage_edge + LEAD, age = (double)(m->sample - m->solved_sample);
    int covering = 0;
    if (!m->has_last_solution || age >= edge[STAGES] - edge[0] - 1e-9)
        return NULL;
    while (covering < STAGES - 1 && edge[covering + 1] <= age + edge[k] + 1e-9)
        covering++;
    return m->last_solution[covering] + ENTERING;
}

/* The choice that breaks the limits least, and among those costs least. `state` is the best that is known.
 *
 * Sets `m->fallback` and the controls, and returns whether `m->chosen` is the plan that they lead to. */
LOCAL int fall_back(Controller *m, Result failure, const double *state, double *controls)
{
    const int is_softened = failure.status == INFEASIBLE;
    const int is_interrupted = is_among(failure.status, ARE_INTERRUPTED);
    Appraisal best = {NO_FALLBACK, 0.0, 0.0};
    if (is_softened) {
        take_step(m);
        COPY(m->guess, m->solver.plan);
        consider(m, FALLBACK_SOFTENED, state, ROUGHLY, HUGE_VAL, &best);
    } else if (failure.has_iterate && (is_interrupted || !m->solver.had_solution)) {
        /* A state that suddenly defeats the iteration is taken for a fault, and so is what was planned for it. */
        double distance = 0.0;
        COPY(m->guess, m->iterate);
        clip_guess(m);
        for (int j = 0; j < ENTERING; j++)
            distance = larger(distance, fabs(m->guess[0][j] - state[j]));
        const double tolerance = distance <= EXACTLY ? EXACTLY : 0.0;
        consider(m, FALLBACK_UNFINISHED, state, tolerance, is_interrupted ? HUGE_VAL : ROUGHLY, &best);
    }
    if (!is_softened && old_controls(m, 0) != NULL) {
        resting_plan(m, state, m->guess);
        for (int k = 0; k < STAGES; k++)
            copy(m->guess[k] + ENTERING, old_controls(m, k), INPUTS);
        clip_guess(m);
        consider(m, FALLBACK_PLAN, state, 0.0, HUGE_VAL, &best);
    }
    resting_plan(m, state, m->guess);
    consider(m, FALLBACK_HOLD, state, 0.0, HUGE_VAL, &best);

    const double *old = old_controls(m, 0), *chosen = m->chosen[0] + ENTERING;
    m->fallback = best.kind;
    if (best.kind == NO_FALLBACK) { /* nothing can be simulated */
        m->fallback = is_softened ? FALLBACK_SOFTENED : old != NULL ? FALLBACK_PLAN : FALLBACK_HOLD;
        chosen = is_softened ? m->solver.plan[0] + ENTERING : old != NULL ? old : state + PREVIOUS;
    }
    copy(controls, chosen, INPUTS);
    return best.kind != NO_FALLBACK;
}

#endif
