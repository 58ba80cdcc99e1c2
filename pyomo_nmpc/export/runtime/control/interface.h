/* The controller's public functions. The generated header describes them, and PUBLIC gives them its name. */
#ifndef RUNTIME_CONTROL_INTERFACE_H
#define RUNTIME_CONTROL_INTERFACE_H

#include "restoring.h"

size_t PUBLIC(size)(void) { return sizeof(Controller) + CACHE_LINE; }

void PUBLIC(init)(void *memory) { restore(new_instance(memory, sizeof(Controller))); }

int PUBLIC(prepare)(void *memory) { return prepare_sample(instance_in(memory), NULL); }
int PUBLIC(prepare_for)(void *memory, const double *state) { return prepare_sample(instance_in(memory), state); }

int PUBLIC(feedback)(void *memory, const double *state, double *inputs)
{
    return finish_sample(instance_in(memory), state, inputs);
}

int PUBLIC(reset)(void *memory, const double *inputs, double time)
{
    Controller *m = instance_in(memory);
    if (!all_finite(inputs, INPUTS) || !isfinite(time))
        return BAD_ARGUMENT;
    finish_last_move(m);
    expect_states(m, nominal_point);
    copy(m->entering + PREVIOUS, inputs, INPUTS);
    for (int line = 0; line < LINES; line++)
        for (int i = 0; i < line_size[line]; i++)
            m->history[line_start[line] + i] = m->entering[line_source[line]];
    CLEAR(m->is_lost);
    m->clock = time;
    m->sample = 0;
    forget_solver(m);
    m->has_last_solution = m->has_last_state = m->is_prepared = m->is_as_exported = m->predictor.has_plan = 0;
    return OK;
}

/* Set one of the numbers that the preparation depends on. To set it as it is costs nothing. */
LOCAL int set_number(Controller *m, double *number, double value)
{
    if (*number != value) {
        finish_last_move(m);
        *number = value;
        m->numbers.is_stale = 1;
        m->is_prepared = m->is_as_exported = 0;
    }
    return OK;
}

INLINE int is_weight(double value) { return value >= 0 && isfinite(value); }

int PUBLIC(set_setpoint)(void *memory, int index, double value)
{
    Controller *m = instance_in(memory);
    return is_within(index, TRACKED) && isfinite(value) ? set_number(m, m->numbers.setpoint + index, value)
                                                        : BAD_ARGUMENT;
}

int PUBLIC(set_weight)(void *memory, int index, double value)
{
    Controller *m = instance_in(memory);
    return is_within(index, TRACKED) && is_weight(value) ? set_number(m, m->numbers.weight + index, value)
                                                         : BAD_ARGUMENT;
}

int PUBLIC(set_move_weight)(void *memory, int index, double value)
{
    Controller *m = instance_in(memory);
    if (!is_within(index, INPUTS) || !is_weight(value))
        return BAD_ARGUMENT;
    return set_number(m, m->numbers.weight + TRACKED + index, value);
}

int PUBLIC(set_limit)(void *memory, int index, double lower, double upper)
{
    Controller *m = instance_in(memory);
    if (!is_within(index, LIMITS) || isnan(lower) || isnan(upper))
        return BAD_ARGUMENT;
    lower = larger(lower, model_bound[2 * index]);
    upper = smaller(upper, model_bound[2 * index + 1]);
    if (lower > upper || lower == HUGE_VAL || upper == -HUGE_VAL ||
        (limit_kind[index] & OF_MOVE && (lower > 0 || upper < 0)))
        return BAD_ARGUMENT;
    set_number(m, m->numbers.limit[index] + LOWER, lower);
    return set_number(m, m->numbers.limit[index] + UPPER, upper);
}

int PUBLIC(set_penalty)(void *memory, int index, double soft, double quadratic)
{
    Controller *m = instance_in(memory);
    if (!is_within(index, LIMITS) || !(limit_kind[index] & GIVES_WAY) || !is_weight(soft) || !is_weight(quadratic) ||
        soft + quadratic == 0)
        return BAD_ARGUMENT;
    set_number(m, m->numbers.limit[index] + SOFT, soft);
    return set_number(m, m->numbers.limit[index] + QUADRATIC, quadratic);
}

/* A value of the entering state or of the history. Feedback answers it like a new state, unless it is part of the
 * preview of a delayed disturbance. One that is no number is not taken up, and makes this sample fail. */
LOCAL int set_known(Controller *m, double *known, unsigned char *is_lost, double value, int is_previewed)
{
    if ((*is_lost = !(fabs(value) < LARGEST)))
        return NOT_A_NUMBER;
    if (is_previewed && value != *known)
        m->is_prepared = m->is_as_exported = 0;
    *known = value;
    return OK;
}

LOCAL int set_given(Controller *m, int i, double value)
{
    int is_late = 0;
    for (int line = 0; line < LINES; line++)
        is_late |= line_source[line] == PRESENT + i;
    return set_known(m, m->entering + PRESENT + i, m->is_lost + i, value, is_late);
}

int PUBLIC(set_disturbance)(void *memory, int index, double value)
{
    return is_within(index, DISTURBANCES) ? set_given(instance_in(memory), index, value) : BAD_ARGUMENT;
}

int PUBLIC(set_parameter)(void *memory, int index, double value)
{
    return is_within(index, SIGNALS - DISTURBANCES) ? set_given(instance_in(memory), DISTURBANCES + index, value)
                                                    : BAD_ARGUMENT;
}

int PUBLIC(set_past_value)(void *memory, int index, double value)
{
    Controller *m = instance_in(memory);
    for (int line = 0; is_within(index, HISTORY) && line < LINES; line++)
        if (index < line_start[line] + line_size[line])
            return set_known(m, m->history + index, m->is_lost + GIVEN + index, value, line_source[line] >= PRESENT);
    return BAD_ARGUMENT;
}

int PUBLIC(applied)(void *memory, const double *inputs)
{
    Controller *m = instance_in(memory);
    finish_last_move(m);
    for (int i = 0; i < INPUTS; i++) {
        double *previous = m->entering + PREVIOUS + i;
        if (!isfinite(inputs[i]))
            continue;
        if (fabs(inputs[i] - *previous) > OVERRULED * entering_scale[PREVIOUS + i])
            /* A plan that was not followed is nothing to fall back on. */
            m->has_last_solution = m->solver.had_solution = 0;
        *previous = inputs[i];
    }
    for (int line = 0; line < LINES; line++)
        if (line_source[line] < PRESENT)
            m->history[line_start[line] + line_size[line] - 1] = m->entering[line_source[line]];
    return OK;
}

int PUBLIC(set_most_iterations)(void *memory, int count)
{
    Controller *m = instance_in(memory);
    if (count < 1)
        return BAD_ARGUMENT;
    m->sqp.most_iterations = count;
    return OK;
}

int PUBLIC(prediction)(void *memory, int index, double *time, double *state, double *inputs)
{
    Controller *m = instance_in(memory);
    const int iterations = m->sqp.iterations;
    finish_last_move(m);
    m->sqp.iterations = iterations;
    if (!is_within(index, STAGES) || !m->has_last_solution)
        return BAD_ARGUMENT;
    *time = m->clock + ((double)m->solved_sample + stage_edge[LEAD + index + 1]) * SAMPLE_TIME;
    for (int i = 0; i < STATES; i++)
        state[i] = m->last_solution[index][horizon_stage.leaving[i]] * entering_scale[i];
    for (int i = 0; i < INPUTS; i++)
        inputs[i] = m->last_solution[index][ENTERING + i] * entering_scale[PREVIOUS + i];
    return OK;
}

int PUBLIC(fallback)(const void *memory) { return ((const Controller *)seen_in(memory))->fallback; }
int PUBLIC(blamed_limit)(const void *memory) { return ((const Controller *)seen_in(memory))->blamed; }
int PUBLIC(iterations)(const void *memory) { return ((const Controller *)seen_in(memory))->sqp.iterations; }
double PUBLIC(time)(const void *memory) { return time_of(seen_in(memory)); }

#define AS_CASE(name, text) case name: return text;

const char *PUBLIC(status_text)(int status)
{
    switch (status) {
        STATUSES(AS_CASE)
    }
    return "no such status";
}

#endif
