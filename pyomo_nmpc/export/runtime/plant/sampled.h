/* A model from one sample to the next, with its dead times. */
#ifndef RUNTIME_SAMPLED_H
#define RUNTIME_SAMPLED_H

#include "integrator.h"

/* One entry of the target takes the value of another, and so do the directions. */
LOCAL void hand_on(const Model *model, Simulation *s, int to, int source, Matrix directions, int width)
{
    const double factor = model->scale[source] / model->scale[to];
    s->target[to] = factor * s->target[source];
    if (width > 0)
        set_multiple(from(directions, to, 0).at, factor, from(directions, source, 0).at, width);
}

LOCAL void record_outputs(const Model *model, Simulation *s, int leg, Matrix directions, int width)
{
    const Chain chain = point_of(model, s);
    for (int i = model->record_start[leg]; i < model->record_start[leg + 1]; i++) {
        const int place = model->record[i];
        const double value = functions_at(model, s)[model->record_from[i]] / model->scale[place];
        s->target[place] = isfinite(value) ? value : s->target[place];
        if (width > 0) {
            Matrix direction_row = from(directions, place, 0);
            sweep_directions(&chain, 0, directions, width, NULL, model->point->variables + model->record_from[i], 1,
                             direction_row);
            set_multiple(direction_row.at, 1 / model->scale[place], direction_row.at, width);
        }
    }
}

/* The oldest entry of each history has been read by now. An output's has become its newest. */
LOCAL void shift_history(const Model *model, Simulation *s, Matrix directions, int width)
{
    const int entering = model->point->states;
    for (int c = -1; c < width; c++) {
        double *values = c < 0 ? s->target : directions.at + c, *old = s->point_scratch;
        const int stride = c < 0 ? 1 : directions.stride;
        for (int i = 0; i < entering; i++)
            old[i] = values[i * stride] * model->scale[i];
        for (int i = 0; i < entering; i++)
            values[i * stride] = old[model->shifted_from[i]] / model->scale[i];
    }
}

/* One sample, with the target's inputs and disturbances. If the states are not `moving`, only time passes. */
LOCAL int pass_one_sample(const Model *model, Simulation *s, int moving, Matrix directions, int width)
{
    for (int leg = 0; leg < model->legs; leg++) {
        for (int i = 0; i < model->arrivals; i++)
            hand_on(model, s, model->arrive[i], model->arrive_from[leg * model->arrivals + i], directions, width);
        int status = reach_target(model, s);
        if (moving && (status != OK || (status = integrate(model, s, model->leg_share[leg], directions, width)) != OK))
            return status;
        record_outputs(model, s, leg, directions, status == OK ? width : 0);
    }
    if (!moving && model->clock >= 0)
        s->target[model->clock] += SAMPLE_TIME / model->scale[model->clock];
    if (model->arrivals == 0 && model->record_start[model->legs] == 0 && moving)
        return OK;
    shift_history(model, s, directions, width);
    return reach_target(model, s);
}

/* How far the solved point puts the argument of a root below zero, as a share of its size. */
LOCAL double depth_of(const Model *model, const Simulation *s)
{
    double depth = 0.0;
    for (int i = 0; i < model->depths; i++)
        depth = larger(depth, functions_at(model, s)[i]);
    return depth;
}

/* Put a value in the model's units into the target. */
LOCAL int set_entering(const Model *model, Simulation *s, int place, double value)
{
    if (!(fabs(value) < LARGEST))
        return NOT_A_NUMBER;
    s->target[place] = value / model->scale[place];
    return OK;
}

#endif
