/* What the inputs that are sent must keep, whether a solver has found them or not; and a plan in which they rest. */
#ifndef RUNTIME_INPUTS_H
#define RUNTIME_INPUTS_H

#include "numbers.h"

/* In the model's units. Should the two conflict, a bound wins over a rate limit. */
LOCAL double clipped_input(const Controller *m, int i, double value, double previous)
{
    const double *bound = m->numbers.limit[limit_of_row[ENTERING + i]];
    if (rate_limit_of[i] >= 0) {
        const double *move = m->numbers.limit[rate_limit_of[i]];
        value = clipped(value, previous + move[LOWER], previous + move[UPPER]);
    }
    return clipped(value, bound[LOWER], bound[UPPER]);
}

/* Solve for `m->point`, from the nominal one. */
LOCAL int solve_point(Controller *m, const double *target)
{
    Chain chain = CHAIN(&point_stage, 1, m->point_chain, m->scratch);
    COPY(m->point, nominal_point);
    return follow_point(&chain, point_is_positive, m->point, target, m->point_scratch);
}

/* A stage's variables if everything stays at this entering state. Algebraics that cannot be solved for are nominal. */
LOCAL void resting_stage(Controller *m, const double *entering, double *variables)
{
    double target[WAITING];
    copy(target, entering, WAITING);
    for (int i = 0; i < INPUTS; i++)
        target[PREVIOUS + i] = entering[arriving_at[i]];
    if (solve_point(m, target) != OK) {
        COPY(m->point, nominal_point);
        copy(m->point, target, WAITING);
    }
    put_at_rest(&horizon_at_rest, m->point, variables, VARIABLES);
}

LOCAL void resting_plan(Controller *m, const double *entering, Variables *plan)
{
    double start[ENTERING];
    copy(start, entering, ENTERING);
    for (int i = PREVIOUS; i < PRESENT; i++) {
        double previous = start[i] * entering_scale[i];
        start[i] = clipped_input(m, i - PREVIOUS, previous, previous) / entering_scale[i];
    }
    resting_stage(m, start, plan[0]);
    copy(plan[0], start, ENTERING);
    copy(plan[0] + ENTERING, start + PREVIOUS, INPUTS);
    for (int k = 1; k < STAGES; k++)
        copy(plan[k], plan[0], VARIABLES);
    link_stages(plan);
}

/* The nominal states, these inputs, and the present disturbances, parameters and time. */
LOCAL void with_inputs(const Controller *m, const double *inputs, double *target)
{
    for (int i = 0; i < WAITING; i++)
        target[i] =
            i < STATES ? nominal_point[i] : (i < PRESENT ? inputs[i - STATES] : m->entering[i]) / entering_scale[i];
}

/* The first limit on several inputs that they break, such as that of a supply which two share; or -1. */
LOCAL int broken_coupling(Controller *m, const double *inputs)
{
    double target[WAITING], values[SOME(COUPLED)];
    int judged = EXPLICITLY_COUPLED, needs_algebraics = 0;
    with_inputs(m, inputs, target);
    load_lanes(m->scratch.slots, target, WAITING, 0, 1);
    run_tape(&coupling_tape, m->scratch.slots, m->scratch.results, 1);
    for (int j = 0; j < EXPLICITLY_COUPLED; j++)
        values[j] = m->scratch.results[j * LANES];
    for (int j = EXPLICITLY_COUPLED; j < COUPLED; j++) {
        const double *limit = m->numbers.limit[coupled_limit[j]];
        needs_algebraics |= isfinite(limit[LOWER]) || isfinite(limit[UPPER]);
    }
    if (needs_algebraics && solve_point(m, target) == OK) {
        const Chain chain = CHAIN(&point_stage, 1, m->point_chain, m->scratch);
        for (; judged < COUPLED; judged++)
            values[judged] = chain.found[POINT_EQUATIONS + judged];
    }
    for (int j = 0; j < judged; j++) {
        const double *limit = m->numbers.limit[coupled_limit[j]], scale = limit_scale[coupled_limit[j]];
        const double excess = larger(limit[LOWER] / scale - values[j], values[j] - limit[UPPER] / scale);
        if (!(excess <= COUPLING_TOLERANCE))
            return coupled_limit[j];
    }
    return -1;
}

/* The projection's QP in the scaled change e from `inputs`, linearized at the change that it has found last. */
LOCAL void linearize_coupling(Controller *m, const double *inputs)
{
    Chain chain = CHAIN(&point_stage, 1, m->point_chain, m->scratch);
    double *nodes = m->scratch.nodes;
    for (int j = 0; j < COUPLED; j++) {
        const int limit = coupled_limit[j];
        m->projection.value[INPUTS + j] = chain.found[POINT_EQUATIONS + j];
        m->projection.lower[INPUTS + j] = m->numbers.limit[limit][LOWER] / limit_scale[limit];
        m->projection.upper[INPUTS + j] = m->numbers.limit[limit][UPPER] / limit_scale[limit];
    }
    for (int i = 0; i < INPUTS; i++) {
        const double scale = entering_scale[PREVIOUS + i], previous = m->entering[PREVIOUS + i];
        m->projection.normal[i][i] = 1.0;
        m->projection.value[i] = inputs[i] / scale;
        m->projection.lower[i] = clipped_input(m, i, -HUGE_VAL, previous) / scale;
        m->projection.upper[i] = clipped_input(m, i, HUGE_VAL, previous) / scale;
        clear(nodes, point_stage.one + 1);
        nodes[PREVIOUS + i] = 1.0;
        sweep_one(&chain, 0, nodes);
        for (int j = 0; j < COUPLED; j++) {
            m->projection.normal[INPUTS + j][i] = nodes[POINT_VARIABLES + j];
            m->projection.value[INPUTS + j] -= nodes[POINT_VARIABLES + j] * m->projection.e[i];
        }
    }
}

/* Move inputs to the nearest that keep the limits on inputs alone, if there are any that do. A solver keeps those
 * only as linearized, and holding not at all. */
LOCAL void project_inputs(Controller *m, double *inputs)
{
    LeastDistance q = LEAST_DISTANCE(m->projection, INPUTS + COUPLED);
    double found[INPUTS], target[WAITING], change = HUGE_VAL;
    copy(found, inputs, INPUTS);
    CLEAR(m->projection.e);
    for (int iteration = 0; iteration < 50 && change > 1e-10; iteration++) {
        with_inputs(m, found, target);
        if (solve_point(m, target) != OK)
            return;
        linearize_coupling(m, inputs);
        m->projection.holding = (Holding){0, 0};
        if (!solve_least_distance(&q))
            return;
        change = 0.0;
        for (int i = 0; i < INPUTS; i++) {
            change = larger(change, fabs(m->projection.result[i] - target[PREVIOUS + i]));
            found[i] = m->projection.result[i] * entering_scale[PREVIOUS + i];
        }
    }
    for (int i = 0; i < INPUTS; i++)
        found[i] = clipped_input(m, i, found[i], m->entering[PREVIOUS + i]);
    if (broken_coupling(m, found) < 0)
        copy(inputs, found, INPUTS);
}

/* The last check: make the inputs the nearest that keep all limits. Returns one that conflicts with others, or -1. */
LOCAL int check_inputs(Controller *m, double *inputs)
{
    int conflict = -1;
    for (int i = 0; i < INPUTS; i++) {
        const double previous = m->entering[PREVIOUS + i];
        inputs[i] = clipped_input(m, i, inputs[i], previous);
        if (rate_limit_of[i] < 0)
            continue;
        const double *move = m->numbers.limit[rate_limit_of[i]], change = inputs[i] - previous;
        if (larger(move[LOWER] - change, change - move[UPPER]) > KEPT * entering_scale[PREVIOUS + i])
            conflict = rate_limit_of[i];
    }
    if (COUPLED == 0 || broken_coupling(m, inputs) < 0)
        return conflict;
    project_inputs(m, inputs);
    return conflict >= 0 ? conflict : broken_coupling(m, inputs);
}

#endif
