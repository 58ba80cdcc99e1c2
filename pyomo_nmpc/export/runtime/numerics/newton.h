/* Solve the equations of a chain with the controls as they are: integration, in the terms of stages. */
#ifndef RUNTIME_NEWTON_H
#define RUNTIME_NEWTON_H

#include "factors.h"

/* The step of all variables that solves the equations as they are linearized at `plan`.
 *
 * The first stage starts from `state`. So does the stage `second`, if it is not 0: it begins another chain. */
LOCAL void newton_step(const Chain *chain, const double *plan, const double *state, int second, double *step)
{
    const Stage *s = chain->stage;
    const int size = s->variables;
    double *nodes = chain->scratch.nodes;
    for (int k = 0; k < chain->length; k++) {
        for (int i = 0; i < s->states; i++)
            nodes[i] = k == 0 || k == second ? state[i] - plan[k * size + i] : step[(k - 1) * size + s->leaving[i]];
        clear(nodes + s->states, s->controls);
        nodes[s->one] = 1.0;
        sweep_one(chain, k, nodes);
        copy(step + k * size, nodes, size);
    }
}

/* Newton's method on all stages at once. A step into NaN is halved. `step` is scratch, as large as the plan. */
LOCAL int solve_stages(const Chain *chain, double *plan, const double *parameters, const double *state, int second,
                       int iterations, double *step)
{
    const int all = chain->length * chain->stage->variables;
    for (int iteration = 0; iteration < iterations; iteration++) {
        int status = linearize(chain, plan, parameters), converged = 1;
        if (status != OK && iteration == 0)
            return status;
        if (status != OK) {
            for (int i = 0; i < all; i++)
                plan[i] -= step[i] /= 2;
            continue;
        }
        newton_step(chain, plan, state, second, step);
        for (int i = 0; i < all; i++) {
            plan[i] += step[i];
            converged &= fabs(step[i]) <= NEWTON_TOLERANCE * (1 + fabs(plan[i]));
        }
        if (converged)
            return OK;
    }
    return NO_SOLUTION;
}

/* The plan that follows from `state` and the controls of `guess`. */
LOCAL int simulate(const Chain *chain, const double *guess, const double *parameters, const double *state, double *plan,
                   double *step)
{
    const Stage *s = chain->stage;
    const int size = s->variables, internal = s->states + s->controls;
    copy(plan, guess, chain->length * size);
    if (solve_stages(chain, plan, parameters, state, 0, NEWTON_MAX_ITERATIONS, step) == OK)
        return OK;
    /* One stage after the other is slower, but needs no guess of the later ones. */
    Chain single = *chain;
    single.length = 1;
    copy(plan, guess, chain->length * size);
    copy(plan, state, s->states);
    for (int k = 0; k < chain->length; k++) {
        double *stage_plan = plan + k * size;
        for (int i = 0; k > 0 && i < s->states; i++)
            stage_plan[i] = (stage_plan - size)[s->leaving[i]];
        if (k > 0)
            copy(stage_plan + internal, stage_plan - size + internal, size - internal);
        int status = solve_stages(&single, stage_plan, parameters + k * s->parameters, stage_plan, 0,
                                  NEWTON_MAX_ITERATIONS, step);
        if (status != OK)
            return status;
    }
    return OK;
}

#endif
