/* The public functions of the EKF. The generated header describes them. */
#ifndef RUNTIME_ESTIMATOR_H
#define RUNTIME_ESTIMATOR_H

#include "screening.h"
#include "simulator.h"

size_t PUBLIC(ekf_size)(void) { return sizeof(Ekf) + CACHE_LINE; }

/* The unknowns as they were exported. What is known stays. */
LOCAL void start_estimate(Ekf *f)
{
    CLEAR(f->root);
    copy(f->simulation.point, ekf_start, ekf_model.point->variables);
    for (int i = 0; i < UNKNOWNS; i++) {
        f->simulation.target[unknown_place[i]] = ekf_start[unknown_place[i]];
        copy(f->root[i], start_root + i * UNKNOWNS, UNKNOWNS);
    }
    f->has_forecast = f->failures = 0;
}

void PUBLIC(ekf_init)(void *memory)
{
    Ekf *f = new_instance(memory, sizeof(Ekf));
    copy(f->simulation.target, ekf_start, ekf_model.point->states);
    COPY(f->believed, nominal_reading);
    start_estimate(f);
    f->is_corrected = EXPORTED_IS_CORRECTED;
}

/* One that is no number, or absurd, keeps its last value, and the next estimate says so. */
LOCAL int set_known_value(Ekf *f, int index, double value)
{
    if (known_place[index] < 0)
        return BAD_ARGUMENT;
    int status = SCREENS && is_outside(known_range, index, value) && isfinite(value)
                     ? LEFT_OUT
                     : set_entering(&ekf_model, &f->simulation, known_place[index], value);
    f->trouble = f->trouble != OK ? f->trouble : status;
    return status;
}

int PUBLIC(ekf_set_disturbance)(void *memory, int index, double value)
{
    return is_within(index, DISTURBANCES) ? set_known_value(instance_in(memory), INPUTS + index, value) : BAD_ARGUMENT;
}

LOCAL int predict_sample(Ekf *f)
{
    remember_estimate(f);
    f->has_forecast = f->is_corrected = 0;
    const int status = propagate(f, 1);
    if (status != OK) { /* the last estimate is corrected instead */
        recall_estimate(f);
        propagate(f, 0);
        f->trouble = status;
    }
    forecast(f);
    return f->trouble;
}

int PUBLIC(ekf_predict)(void *memory, const double *inputs)
{
    Ekf *f = instance_in(memory);
    for (int i = 0; i < INPUTS; i++)
        set_known_value(f, i, inputs[i]);
    return predict_sample(f);
}

int PUBLIC(ekf_correct)(void *memory, const double *given)
{
    Ekf *f = instance_in(memory);
    double readings[READINGS];
    if (f->is_corrected)
        predict_sample(f);
    f->is_corrected = 1;
    int remark = OK, status = f->has_forecast ? OK : forecast(f);
    if (status == OK)
        remark = screen_readings(f, given, readings);
    remember_estimate(f);
    if (status == OK && (status = take_readings(f, readings)) != OK)
        recall_estimate(f); /* the prediction is kept */
    status = status != OK ? status : f->trouble != OK ? f->trouble : remark;
    f->failures = status == NO_SOLUTION || status == OUTSIDE_DOMAIN || !f->has_forecast ? f->failures + 1 : 0;
    f->has_forecast = 0;
    f->trouble = OK;
    if (f->failures <= RESTART_FAILURES && is_of_usable_size(f))
        return status;
    start_estimate(f);
    return RESTARTED;
}

INLINE double estimate_at(const Ekf *f, int place) { return f->simulation.target[place] * ekf_model.scale[place]; }

void PUBLIC(ekf_estimate)(const void *memory, double *estimate, double *deviations)
{
    const Ekf *f = seen_in(memory);
    for (int i = 0; i < ESTIMATES; i++) {
        estimate[i] = estimate_at(f, unknown_place[i]);
        deviations[i] = sqrt(dot(f->root[i], f->root[i], ROOT_WIDTH)) * ekf_model.scale[unknown_place[i]];
    }
}

void PUBLIC(ekf_hand_over)(const void *memory, void *controller, double *state)
{
    const Ekf *f = seen_in(memory);
    for (int i = 0; i < STATES; i++)
        state[i] = estimate_at(f, handed_state[i]);
    for (int i = 0; i < SIGNALS; i++) {
        if (handed_signal[i] >= 0 && i < DISTURBANCES)
            PUBLIC(set_disturbance)(controller, i, estimate_at(f, handed_signal[i]));
        else if (handed_signal[i] >= 0)
            PUBLIC(set_parameter)(controller, i - DISTURBANCES, estimate_at(f, handed_signal[i]));
    }
    for (int i = 0; i < HISTORY; i++)
        if (handed_history[i] >= 0)
            PUBLIC(set_past_value)(controller, i, estimate_at(f, handed_history[i]));
}

void PUBLIC(plant_readings)(void *memory, double *readings)
{
    Plant *plant = instance_in(memory);
    PUBLIC(plant_values)(memory, plant->values);
    for (int j = 0; j < READINGS; j++)
        readings[j] = plant->values[value_of_reading[j]];
}

#endif
