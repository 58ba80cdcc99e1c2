/* Integration of a model with error control, by Radau collocation of order five.
 *
 * A trial covers its span twice, in five steps and in three. Those are the eight lanes of one chain, so the second
 * pass, which measures the error, costs no time. Derivatives are sweeps through the factors of the five. */
#ifndef RUNTIME_INTEGRATOR_H
#define RUNTIME_INTEGRATOR_H

#include "../numerics/dense.h"
#include "../numerics/point.h"

#define FINE 5
#define STATE_TOLERANCE 1e-8 /* of the difference between the passes; the error is about a tenth of it */
#define SLOPE_TOLERANCE 1e-5

/* The states, then all that is given, *enter* both its stages. That includes the history of the dead times. */
typedef struct {
    const Stage *point, *step; /* a step's parameters are its share of a sample, and the time since the clock's */
    const AtRest *step_at_rest;
    const Index *is_positive;
    const double *scale; /* of a point's variables */
    int states, clock;   /* the clock's place, or -1 */
    int depths;          /* the first of a point's other functions: how far its roots' arguments are below zero */
    int switches, periodics;
    const double *switch_time, *periodic; /* at which the equations change their form; the second with their periods */

    /* A sample is a few legs. Before each, values arrive from the history, and after it some may be put there. */
    int legs, arrivals;
    const double *leg_share;
    const int *arrive, *arrive_from;               /* [arrival], [leg][arrival] */
    const int *record_start, *record, *record_from; /* by leg; and their places, and those among the functions */
    const int *shifted_from;                       /* at the sample's end */
} Model;

typedef struct {
    SCRATCH_MEMORY scratch;
    CHAIN_MEMORY(STEP, LANES) steps;
    CHAIN_MEMORY(POINT, 1) single;
    double plan[LANES * STEP_VARIABLES], step[LANES * STEP_VARIABLES], parameters[LANES][2];
    double point[POINT_VARIABLES], point_scratch[4 * POINT_VARIABLES];
    double target[MOST_ENTERING];   /* what is to enter the point, once it is solved again */
    double probe[3][MOST_ENTERING]; /* a direction, and where the two passes take it */
    double span;                    /* the share of a sample to try first */
} Simulation;

INLINE Chain point_of(const Model *model, Simulation *s) { return CHAIN(model->point, 1, s->single, s->scratch); }
INLINE const double *functions_at(const Model *model, const Simulation *s)
{
    return s->single.found + model->point->equations;
}

LOCAL int reach_target(const Model *model, Simulation *s)
{
    const Chain chain = point_of(model, s);
    return follow_point(&chain, model->is_positive, s->point, s->target, s->point_scratch);
}

/* Directions [entering][width] through stage k. The first `count` of the nodes `wanted` go to `out`, which may be the
 * directions themselves. Without a list, they are the nodes from `first_wanted` on. */
LOCAL void sweep_directions(const Chain *chain, int k, Matrix directions, int width, const Index *wanted,
                            int first_wanted, int count, Matrix out)
{
    double *nodes = chain->scratch.nodes;
    for (int first = 0, block; first < width; first += block) {
        block = block_of(width - first);
        for (int i = 0; i < chain->stage->states; i++)
            set_multiple(nodes + i * block, 1.0, from(directions, i, first).at, block);
        clear(nodes + chain->stage->one * block, block);
        sweep_block(chain, k, 0, block);
        for (int i = 0; i < count; i++)
            set_multiple(from(out, i, first).at, 1.0,
                         nodes + (wanted != NULL ? (int)wanted[i] : first_wanted + i) * block, block);
    }
}

/* At a steady state the passes agree whatever the span, but their derivatives do not. */
LOCAL double slope_error(const Model *model, Simulation *s, const Chain *chain)
{
    double *nodes = s->scratch.nodes, error = 0.0;
    COPY(s->probe[1], s->probe[0]);
    COPY(s->probe[2], s->probe[0]);
    for (int k = 0; k < LANES; k++) {
        double *probe_state = s->probe[k < FINE ? 1 : 2];
        copy(nodes, probe_state, model->step->states);
        nodes[model->step->one] = 0.0;
        sweep_one(chain, k, nodes);
        for (int i = 0; i < model->states; i++)
            probe_state[i] = nodes[model->step->leaving[i]];
    }
    for (int i = 0; i < model->states; i++)
        error = larger(error, fabs(s->probe[1][i] - s->probe[2][i]) / (1 + fabs(s->probe[1][i])));
    return error / SLOPE_TOLERANCE;
}

/* From the point, `elapsed` after its clock. Returns the error in units of the tolerance. */
LOCAL double try_span(const Model *model, Simulation *s, const Chain *chain, double elapsed, double span,
                      int with_slopes)
{
    const int size = model->step->variables;
    double error = 0.0;
    for (int k = 0; k < LANES; k++) {
        put_at_rest(model->step_at_rest, s->point, s->plan + k * size, size);
        s->parameters[k][0] = span / (k < FINE ? FINE : LANES - FINE);
        s->parameters[k][1] = SAMPLE_TIME * (elapsed + k % FINE * s->parameters[k][0]);
    }
    if (solve_stages(chain, s->plan, MATRIX(s->parameters).at, s->point, FINE, 10, s->step) != OK)
        return HUGE_VAL;
    for (int i = 0; i < model->states; i++) {
        const double *end = s->plan + model->step->leaving[i], fine = end[(FINE - 1) * size];
        error = larger(error, fabs(fine - end[(LANES - 1) * size]) / (STATE_TOLERANCE * (fabs(fine) + 0.01)));
    }
    return with_slopes ? larger(error, slope_error(model, s, chain)) : error;
}

/* The time until the equations next change their form, if that is more than a rounding error away. */
LOCAL double until_switch(const Model *model, double now)
{
    const double after = now + 1e-13 * (fabs(now) + SAMPLE_TIME);
    double next = HUGE_VAL;
    for (int i = model->switches - 1; i >= 0 && model->switch_time[i] > after; i--)
        next = model->switch_time[i];
    for (int i = 0; i < model->periodics; i++) {
        const double first = model->periodic[2 * i], period = model->periodic[2 * i + 1];
        if (period * 1000 >= SAMPLE_TIME) /* what repeats more often is left to the error control */
            next = smaller(next, first + (floor((after - first) / period) + 1) * period);
    }
    return next - now;
}

/* Take the solved point through this share of a sample, and `width` directions with it. It is solved again after. */
LOCAL int integrate(const Model *model, Simulation *s, double share, Matrix directions, int width)
{
    const Chain chain = CHAIN(model->step, LANES, s->steps, s->scratch);
    const int size = model->step->variables, entering = model->step->states;
    const double now = model->clock < 0 ? 0.0 : s->point[model->clock] * model->scale[model->clock];
    double done = 0.0, span = s->span > 0 ? s->span : 1.0;
    for (int i = 0; i < entering; i++)
        s->probe[0][i] = i < model->states ? 2 * trial_value(i + 1) - 2 : 0.0;
    for (int trial = 0; done < share; trial++) {
        const double room = smaller(share - done, until_switch(model, now + SAMPLE_TIME * done) / SAMPLE_TIME);
        const double length = span > 0.99 * room ? room : smaller(span, room / 2);
        if (trial == 10000 || !(span > 1e-15))
            return NO_SOLUTION;
        const double error = try_span(model, s, &chain, done, length, width > 0);
        span = length * clipped(0.85 * pow(error, -1.0 / 6), 0.2, 5.0);
        if (!(error <= 1))
            continue;
        s->span = done == 0 ? smaller(span, 1.0) : s->span;
        span = larger(span, length == room ? s->span : 0.0);
        done = length == share - done ? share : done + length;
        for (int i = entering; i < size; i++) /* the last collocation point comes last */
            s->point[model->step_at_rest->source[i]] = s->plan[(FINE - 1) * size + i] / model->step_at_rest->factor[i];
        COPY(s->probe[0], s->probe[1]);
        for (int k = 0; k < FINE; k++)
            sweep_directions(&chain, k, directions, width, model->step->leaving, 0, model->states, directions);
    }
    if (model->clock >= 0)
        s->point[model->clock] = without_rounding(now + SAMPLE_TIME * share) / model->scale[model->clock];
    copy(s->target, s->point, entering);
    return reach_target(model, s);
}

#endif
