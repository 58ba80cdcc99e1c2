/* The public functions of the exported plant model. The generated header describes them. */
#ifndef RUNTIME_SIMULATOR_H
#define RUNTIME_SIMULATOR_H

#include "sampled.h"

typedef struct {
    Simulation simulation;
    double point_before[POINT_VARIABLES], target_before[MOST_ENTERING], values[VALUES];
} Plant;

size_t PUBLIC(plant_size)(void) { return sizeof(Plant) + CACHE_LINE; }

void PUBLIC(plant_init)(void *memory)
{
    Simulation *s = &((Plant *)new_instance(memory, sizeof(Plant)))->simulation;
    copy(s->point, plant_start, plant_model.point->variables);
    copy(s->target, plant_start, plant_model.point->states);
}

LOCAL Simulation *remember_plant(Plant *plant)
{
    COPY(plant->point_before, plant->simulation.point);
    COPY(plant->target_before, plant->simulation.target);
    return &plant->simulation;
}

/* After a failure, the plant is as it was remembered. */
LOCAL int unless_failed(Plant *plant, int status)
{
    if (status == OK && depth_of(&plant_model, &plant->simulation) > 0.01)
        status = OUTSIDE_DOMAIN;
    if (status != OK) {
        COPY(plant->simulation.point, plant->point_before);
        COPY(plant->simulation.target, plant->target_before);
    }
    return status;
}

int PUBLIC(plant_step)(void *memory, const double *inputs)
{
    Simulation *s = remember_plant(instance_in(memory));
    int status = OK;
    for (int i = 0; i < INPUTS && status == OK; i++)
        status = set_entering(&plant_model, s, STATES + i, inputs[i]);
    if (status == OK)
        status = pass_one_sample(&plant_model, s, 1, (Matrix){NULL, 0}, 0);
    return unless_failed(instance_in(memory), status);
}

int PUBLIC(plant_set_state)(void *memory, const double *state)
{
    Simulation *s = remember_plant(instance_in(memory));
    int status = OK;
    for (int i = 0; i < STATES && status == OK; i++)
        status = set_entering(&plant_model, s, i, state[i]);
    return unless_failed(instance_in(memory), status == OK ? reach_target(&plant_model, s) : status);
}

int PUBLIC(plant_set_disturbance)(void *memory, int index, double value)
{
    Simulation *s = &((Plant *)instance_in(memory))->simulation;
    return is_within(index, DISTURBANCES) ? set_entering(&plant_model, s, STATES + INPUTS + index, value)
                                          : BAD_ARGUMENT;
}

int PUBLIC(plant_set_parameter)(void *memory, int index, double value)
{
    Simulation *s = &((Plant *)instance_in(memory))->simulation;
    if (!is_within(index, SIGNALS - DISTURBANCES))
        return BAD_ARGUMENT;
    return set_entering(&plant_model, s, STATES + INPUTS + DISTURBANCES + index, value);
}

void PUBLIC(plant_state)(const void *memory, double *state)
{
    for (int i = 0; i < STATES; i++)
        state[i] = ((const Plant *)seen_in(memory))->simulation.point[i] * plant_model.scale[i];
}

void PUBLIC(plant_values)(void *memory, double *values)
{
    Simulation *s = &((Plant *)instance_in(memory))->simulation;
    const Chain chain = point_of(&plant_model, s);
    evaluate(&chain, &report_tape, s->point, s->point, values, VALUES);
}

#endif
