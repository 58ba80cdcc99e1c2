/* The supervisor, and the actions and conditions that the generated table RECOVERIES names. Each is Python's of the
 * same name, where it is explained. */
#ifndef RUNTIME_RECOVERIES_H
#define RUNTIME_RECOVERIES_H

#include "attempts.h"

typedef Result Action(Controller *m, Result result);
LOCAL Result supervise(Controller *m, Result result, Action *until);

#define has_time(m, result) 1         /* no clock is read */
#define limits_were_kept(m, result) 1 /* the stand-in for IPOPT relaxes them as it goes */
#define started_warm(m, result) (!m->solver.is_guess)
#define trusts_state(m, result) (!m->solver.had_solution || HAS_KINKS)
#define cost_has_risen(m, result) (result.has_iterate && is_saddle_due(m, m->solver.objective))

LOCAL Result linearize_again(Controller *m, Result result)
{
    (void)result;
    m->curvature.is_used = 0;
    return attempt(m);
}

LOCAL Result continue_as_sqp(Controller *m, Result result)
{
    (void)result;
    return converge(m, !m->solver.is_guess);
}

LOCAL Result start_cold(Controller *m, Result result)
{
    (void)result;
    m->solver.has_plan = 0;
    return supervise(m, attempt(m), start_cold);
}

LOCAL Result start_cold_by_sqp(Controller *m, Result result)
{
    guess_at_rest(m);
    result = result_of(embed(m));
    return result.status == OK ? converge(m, 0) : result;
}

/* In the place of IPOPT: where a stiff or strongly curved equation lets only tiny steps pass the line search, keep all
 * equations solved along it. On a kink the iterations may never settle, so the next sample goes on with them. */
LOCAL Result round_kinks(Controller *m, Result result)
{
    m->curvature.is_used = 0;
    m->sqp.simulates = 1;
    if (simulate_plan(m, m->solver.initial) == OK && linearize_plan(m) == OK && pose_qp(m, m->solver.initial) == OK)
        result = followed_by(result, converge(m, IS_GUARDED && !m->solver.is_guess));
    m->sqp.simulates = 0;
    if (HAS_KINKS && result.has_iterate && !is_solved(result)) {
        COPY(m->solver.plan, m->iterate);
        result.status = ITERATION_LIMIT;
    }
    return result;
}

/* Make the plan the solution with its idle controls moved; 0 if there are none. */
LOCAL int nudge(Controller *m)
{
    double change[INPUTS];
    const double *lower = m->numbers.lower[0] + ENTERING, *upper = m->numbers.upper[0] + ENTERING;
    for (int i = 0; i < INPUTS; i++) {
        const double now = m->iterate[0][ENTERING + i];
        const double size = SADDLE_NUDGE * smaller(upper[i] - lower[i], SADDLE_WIDEST_RANGE * larger(fabs(now), 1.0));
        const int is_idle = fabs(now - m->sqp.first_controls[i]) <= IDLE &&
                            fabs(first_multiplier(&m->qp, i)) <= IDLE && rests(m->iterate, i);
        change[i] = !is_idle ? 0.0 : now + size <= upper[i] ? size : -size;
    }
    if (largest(change, INPUTS) == 0)
        return 0;
    COPY(m->solver.plan, m->iterate);
    for (int k = 0; k < STAGES; k++)
        for (int i = 0; i < INPUTS; i++)
            m->solver.plan[k][ENTERING + i] = clipped(m->iterate[k][ENTERING + i] + change[i], lower[i], upper[i]);
    link_stages(m->solver.plan);
    return 1;
}

/* Linearize where the states have followed the nudge; an unstable plant's only go a part of the way. */
LOCAL int follow_nudge(Controller *m)
{
    const Chain chain = horizon_of(m);
    double *plan = MATRIX(m->solver.plan).at, *step = MATRIX(m->step).at;
    const double *found = MATRIX(m->sqp.found).at;
    int status = linearize_plan(m);
    if (status != OK)
        return status;
    newton_step(&chain, plan, plan, 0, step);
    for (int i = 0; i < STAGES * VARIABLES; i++)
        step[i] += plan[i] - found[i];
    const double length = larger(1.0, largest(step, STAGES * VARIABLES));
    for (int i = 0; i < STAGES * VARIABLES; i++)
        plan[i] = found[i] + step[i] / length;
    return linearize_plan(m);
}

LOCAL Result leave_saddle(Controller *m, Result result)
{
    const double before = m->solver.objective, scale = m->numbers.cost_scale;
    m->solver.saddle_free_cost = before * scale;
    if (!nudge(m))
        return result;
    COPY(m->sqp.found, m->iterate);
    COPY(m->solver.duals, m->sqp.multiplier);
    if (follow_nudge(m) == OK && pose_qp(m, m->solver.initial) == OK) {
        Result other = converge(m, 0);
        other = other.status == NO_CONVERGENCE ? round_kinks(m, other) : other;
        if (other.status == OK && (before - m->solver.objective) * scale > SADDLE_NEGLIGIBLE * (1 + before * scale))
            return other;
    }
    COPY(m->iterate, m->sqp.found);
    m->solver.objective = before;
    m->solver.iterate_is_posed = 0;
    return result;
}

#define AS_ROW(action, statuses, conditions)                 \
    if (action == until)                                     \
        return result;                                       \
    if (is_among(result.status, statuses) && (conditions))   \
        result = followed_by(result, action(m, result));

/* Go down the table once, or as far as `until`, and take each action that answers the latest result. */
LOCAL Result supervise(Controller *m, Result result, Action *until)
{
    RECOVERIES(AS_ROW)
    return result;
}

#endif
