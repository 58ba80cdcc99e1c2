/* The continuous-discrete extended Kalman filter, on a square root S of the covariance P = S S'.
 *
 * Its UNKNOWNS are the states, the estimated disturbances and parameters, and what is uncertain in the history. */
#ifndef RUNTIME_EKF_H
#define RUNTIME_EKF_H

#include "../numerics/active_set.h"
#include "sampled.h"

#define ROOT_WIDTH PADDED(UNKNOWNS)
#define JOINT_WIDTH (2 * ROOT_WIDTH) /* the root, and beside it that of some noise */

typedef struct {
    Simulation simulation;
    double root[UNKNOWNS][JOINT_WIDTH], root_before[UNKNOWNS][JOINT_WIDTH], normal[JOINT_WIDTH];
    double spread[MOST_ENTERING][JOINT_WIDTH]; /* the root, with a row for all that enters the model */
    double response[READINGS][JOINT_WIDTH], expected[READINGS], size[UNKNOWNS];
    QP_MEMORY(SOME(EKF_DEPTHS), JOINT_WIDTH) edge;
    double point_before[POINT_VARIABLES], target_before[MOST_ENTERING];
    double believed[READINGS];
    int run[READINGS];        /* how many readings in a row were far off */
    int is_waiting[READINGS]; /* whether the last was left out */
    int has_forecast, trouble, failures;
    int is_corrected; /* so the next readings are those of the next sample */
} Ekf;

INLINE void remember_estimate(Ekf *f)
{
    COPY(f->point_before, f->simulation.point);
    COPY(f->target_before, f->simulation.target);
    COPY(f->root_before, f->root);
}

INLINE void recall_estimate(Ekf *f)
{
    COPY(f->simulation.point, f->point_before);
    COPY(f->simulation.target, f->target_before);
    COPY(f->root, f->root_before);
}

LOCAL void spread_root(Ekf *f)
{
    CLEAR(f->spread);
    for (int i = 0; i < UNKNOWNS; i++)
        COPY(f->spread[unknown_place[i]], f->root[i]);
}

/* The slopes of some of the solved point's other functions along the root's columns. */
LOCAL void respond(Ekf *f, int first, int count, int width, Matrix out)
{
    const Chain chain = point_of(&ekf_model, &f->simulation);
    spread_root(f);
    sweep_directions(&chain, 0, MATRIX(f->spread), width, NULL, ekf_model.point->variables + first, count, out);
}

/* The noise that stands beside the root joins it. */
INLINE void absorb_noise(Ekf *f) { make_triangular(MATRIX(f->root), UNKNOWNS, JOINT_WIDTH, f->normal); }

LOCAL void add_process_noise(Ekf *f, int is_solved)
{
    for (int i = 0; i < UNKNOWNS; i++)
        copy(f->root[i] + ROOT_WIDTH, process_root + i * NOISES, NOISES);
    for (int j = 0; is_solved && j < COPIES; j++) { /* entries of the history that are copies of present values */
        double *root_row = f->root[copy_unknown[j]] + ROOT_WIDTH;
        respond(f, copy_function[j], 1, JOINT_WIDTH, (Matrix){f->normal, 0});
        for (int c = 0; c < NOISES; c++)
            root_row[c] = f->normal[ROOT_WIDTH + c] / ekf_model.scale[unknown_place[copy_unknown[j]]];
    }
    absorb_noise(f);
}

/* Move the unknowns by the root times `e`, and solve for the rest. */
LOCAL int move_estimate(Ekf *f, const double *e)
{
    for (int i = 0; i < UNKNOWNS; i++)
        f->simulation.target[unknown_place[i]] += dot(f->root[i], e, JOINT_WIDTH);
    return reach_target(&ekf_model, &f->simulation);
}

/* An estimate at which a root has no value, as an empty tank's outflow, becomes the most likely one on the edge. */
LOCAL int enter_domain(Ekf *f)
{
    LeastDistance q = LEAST_DISTANCE(f->edge, EKF_DEPTHS);
    int status = OK;
    for (int step = 0; step < EDGE_STEPS && status == OK && depth_of(&ekf_model, &f->simulation) > 0; step++) {
        for (int i = 0; i < UNKNOWNS; i++) /* so that one which is taken as exact can move if nothing else can */
            f->root[i][ROOT_WIDTH + i] = EDGE_LEAST_STD;
        respond(f, 0, EKF_DEPTHS, JOINT_WIDTH, MATRIX(f->edge.normal));
        for (int j = 0; j < EKF_DEPTHS; j++) { /* the QP's tolerance is to be nothing beside these depths */
            set_multiple(f->edge.normal[j], 1e6, f->edge.normal[j], JOINT_WIDTH);
            f->edge.value[j] = 1e6 * (functions_at(&ekf_model, &f->simulation)[j] + EDGE_INSIDE);
            f->edge.lower[j] = -HUGE_VAL;
        }
        f->edge.holding = (Holding){0, 0};
        status = solve_least_distance(&q) ? move_estimate(f, f->edge.e) : OUTSIDE_DOMAIN;
        for (int i = 0; i < UNKNOWNS; i++)
            f->root[i][ROOT_WIDTH + i] = 0.0;
    }
    return status == OK && depth_of(&ekf_model, &f->simulation) > EDGE_ROUNDING ? OUTSIDE_DOMAIN : status;
}

LOCAL int is_of_usable_size(Ekf *f)
{
    return largest(MATRIX(f->root).at, UNKNOWNS * JOINT_WIDTH) < 1e100 &&
           largest(f->simulation.point, ekf_model.point->variables) < 1e100;
}

/* P -> Phi P Phi' + Q, where Phi is the derivative of the flow. */
LOCAL int propagate(Ekf *f, int moving)
{
    spread_root(f);
    int status = pass_one_sample(&ekf_model, &f->simulation, moving, MATRIX(f->spread), ROOT_WIDTH);
    for (int i = 0; i < UNKNOWNS; i++)
        COPY(f->root[i], f->spread[unknown_place[i]]);
    add_process_noise(f, status == OK);
    if (status == OK && !is_of_usable_size(f))
        return NO_SOLUTION;
    if (status != OK)
        return status;
    return depth_of(&ekf_model, &f->simulation) > EDGE_OVERSHOOT ? OUTSIDE_DOMAIN : enter_domain(f);
}

/* What the sensors should show, and its slopes in units of their noise. */
LOCAL int forecast(Ekf *f)
{
    int status = reach_target(&ekf_model, &f->simulation);
    if (status != OK)
        return status;
    copy(f->expected, functions_at(&ekf_model, &f->simulation) + EKF_DEPTHS, READINGS);
    respond(f, EKF_DEPTHS, READINGS, JOINT_WIDTH, MATRIX(f->response));
    for (int j = 0; j < READINGS; j++)
        set_multiple(f->response[j], 1 / sensor_noise[j], f->response[j], JOINT_WIDTH);
    f->has_forecast = all_finite(f->expected, READINGS) && all_finite(MATRIX(f->response).at, READINGS * JOINT_WIDTH);
    return f->has_forecast ? OK : NOT_A_NUMBER;
}

/* Potter's update, one reading after another: with the response r, S <- S (I - r' r / (a + sqrt(a))), a = 1 + r r'.
 * Readings that are NaN are missing. */
LOCAL int take_readings(Ekf *f, const double *readings)
{
    double innovation[READINGS];
    for (int j = 0; j < READINGS; j++)
        innovation[j] = (readings[j] - f->expected[j]) / sensor_noise[j];
    for (int j = 0; j < READINGS; j++) {
        const double *r = f->response[j], variance = 1 + dot(r, r, ROOT_WIDTH);
        const double shrink = 1 / (variance + sqrt(variance));
        for (int i = 0; !isnan(readings[j]) && i < UNKNOWNS + READINGS - 1 - j; i++) {
            const int later = j + 1 + i - UNKNOWNS;
            double *row = i < UNKNOWNS ? f->root[i] : f->response[later], along = dot(row, r, ROOT_WIDTH);
            if (i < UNKNOWNS)
                f->simulation.target[unknown_place[i]] += along * innovation[j] / variance;
            else
                innovation[later] -= along * innovation[j] / variance;
            add_multiple(row, -shrink * along, r, ROOT_WIDTH);
        }
    }
    int status = reach_target(&ekf_model, &f->simulation);
    return status == OK ? enter_domain(f) : status;
}

#endif
