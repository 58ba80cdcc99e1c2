/* The model at one time, as a chain of one stage: the states and what is given enter it, and its equations determine
 * the rates and the algebraic variables. */
#ifndef RUNTIME_POINT_H
#define RUNTIME_POINT_H

#include "newton.h"

/* For each variable of a stage, the variable of a point that it equals while nothing moves, times a factor. */
typedef struct {
    const Index *source;
    const double *factor;
} AtRest;

LOCAL void put_at_rest(const AtRest *rest, const double *point, double *variables, int count)
{
    for (int i = 0; i < count; i++)
        variables[i] = rest->factor[i] * point[rest->source[i]];
}

/* Move a solved point to the entering values `target`, and linearize there. If Newton's method does not get there at
 * once, it follows the solution in shorter steps. So it does if a concentration or the like turns negative, which is
 * most likely another root. After a failure the point is a solution somewhere on the way.
 *
 * `scratch` is as large as four points. */
LOCAL int follow_point(const Chain *chain, const Index *is_positive, double *point, const double *target,
                       double *scratch)
{
    const Stage *s = chain->stage;
    double *trial = scratch, *step = trial + s->variables, *start = step + s->variables, *between = start + s->states;
    double done = 0.0, share = 1.0;
    if (!all_finite(target, s->states))
        return NOT_A_NUMBER;
    copy(start, point, s->states);
    for (int attempt = 0; attempt < 200 && share > 1e-7; attempt++) {
        double reach = smaller(done + share, 1.0);
        for (int i = 0; i < s->states; i++)
            between[i] = reach == 1 ? target[i] : start[i] + reach * (target[i] - start[i]);
        copy(trial, point, s->variables);
        if (attempt == 1) /* the old point may be one at which no step can start, as on a kink */
            copy(trial, between, s->states);
        int solved = solve_stages(chain, trial, trial, between, 0, NEWTON_MAX_ITERATIONS, step) == OK;
        for (int i = s->states; solved && share > 0.02 && i < s->variables; i++)
            solved = !(is_positive[i] && point[i] > 0 && trial[i] < -1e-6 * point[i]);
        if (solved) {
            copy(point, trial, s->variables);
            copy(point, between, s->states);
            if ((done = reach) == 1)
                return linearize(chain, point, point);
        }
        share *= solved ? 2.0 : attempt == 0 ? 1.0 : 0.5;
    }
    return NO_SOLUTION;
}

#endif
