/* A nonlinear model predictive controller, and its model as a plant to try it on.
 *
 * Values are in the model's units, and arrays in the order of the indices below. A status of 0 means ok.
 *
 * The caller owns all memory, which needs no alignment. An instance holds no address, so a copy of its bytes in memory
 * from malloc is an instance too. Instances share nothing, and each may run in a thread of its own.
 *
 *     void *controller = malloc(nmpc_size());
 *     nmpc_init(controller);
 *     for (;;) {
 *         nmpc_prepare(controller);
 *         ... wait for the sample, and measure the state ...
 *         int status = nmpc_feedback(controller, state, inputs);
 *         ... apply the inputs, whatever the status ...
 *     }
 */
#ifndef NMPC_H
#define NMPC_H

#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

@statuses
@constants
/* ---- The controller ---- */

/* The bytes of an instance. */
size_t nmpc_size(void);

/* The controller as it was exported, with its plan. */
void nmpc_init(void *memory);

/* All the work for the next move that does not need its state: for the controller's own prediction, or for a state that
 * is expected. Call feedback whatever the status; the real state may be fine. */
int nmpc_prepare(void *memory);
int nmpc_prepare_for(void *memory, const double *state);

/* The inputs for the measured state. It prepares first if need be. They are always finite, and within their bounds.
 * They keep all other limits on the inputs too, or else the status is not ok. */
int nmpc_feedback(void *memory, const double *state, double *inputs);

/* These persist. One that changes a value after the preparation makes feedback prepare again. */
int nmpc_set_setpoint(void *memory, int setpoint, double value);
int nmpc_set_weight(void *memory, int setpoint, double value);
int nmpc_set_move_weight(void *memory, int input, double value);

/* An infinite side is no limit, and the model's own bounds stay. A rate limit has the least move, which is not
 * positive, and the greatest. */
int nmpc_set_limit(void *memory, int limit, double lower, double upper);

/* The prices of a soft limit's violation, and of its square. */
int nmpc_set_penalty(void *memory, int limit, double soft, double quadratic);

/* These persist too, and feedback answers them like a new state; but a disturbance with a dead time makes it prepare
 * again. A NaN is not taken up, and makes this sample fail. The controller keeps the past values up to date itself. */
int nmpc_set_disturbance(void *memory, int disturbance, double value);
int nmpc_set_parameter(void *memory, int parameter, double value);
int nmpc_set_past_value(void *memory, int past_value, double value);

/* The inputs that have really been in force since the last move, as in manual mode. A NaN is as it was asked. */
int nmpc_applied(void *memory, const double *inputs);

/* Forget all plans. These inputs have long been in force, and the next move is at this time. */
int nmpc_reset(void *memory, const double *inputs, double now);

/* Where one step does not hold, a solve iterates: at most 40 times, or 200 for over 4,000 variables, and as often again
 * in its last resort. A lower count cuts it short, with no last resort, and the next sample goes on with it. */
int nmpc_set_most_iterations(void *memory, int count);

/* Of the last feedback: its fallback; the limit that could not be kept, or -1; and the QPs of its sample. */
int nmpc_fallback(const void *memory);
int nmpc_blamed_limit(const void *memory);
int nmpc_iterations(const void *memory);

/* The time of the next move. */
double nmpc_time(const void *memory);

/* From the last good plan: the end of one of its NMPC_INTERVALS, the state then, and the inputs until then. */
int nmpc_prediction(void *memory, int interval, double *time, double *state, double *inputs);

/* In UTF-8. An index that does not exist has an empty name. */
const char *nmpc_status_text(int status);
const char *nmpc_state_name(int state);
const char *nmpc_input_name(int input);
const char *nmpc_disturbance_name(int disturbance);
const char *nmpc_parameter_name(int parameter);
const char *nmpc_setpoint_name(int setpoint);
const char *nmpc_limit_name(int limit);
const char *nmpc_past_value_name(int past_value);
const char *nmpc_value_name(int index);
@if ekf
const char *nmpc_reading_name(int reading);
const char *nmpc_estimate_name(int estimate);
@end

/* ---- The plant: the controller's model, integrated with error control ---- */

/* It starts where the controller expected it at the export. */
size_t nmpc_plant_size(void);
void nmpc_plant_init(void *memory);

/* One sample. After a failure of any of these, the plant is as it was. */
int nmpc_plant_step(void *memory, const double *inputs);
int nmpc_plant_set_state(void *memory, const double *state);
int nmpc_plant_set_disturbance(void *memory, int disturbance, double value);
int nmpc_plant_set_parameter(void *memory, int parameter, double value);

/* The present states; and all NMPC_VALUES, among which one with a dead time has its value of that long ago. */
void nmpc_plant_state(const void *memory, double *state);
void nmpc_plant_values(void *memory, double *values);
@if ekf

/* What the EKF's sensors show, without noise. */
void nmpc_plant_readings(void *memory, double *readings);

/* ---- The extended Kalman filter ---- */

/* It starts with the estimate that it had at the export. */
size_t nmpc_ekf_size(void);
void nmpc_ekf_init(void *memory);

/* A known disturbance, for the next prediction and from then on. */
int nmpc_ekf_set_disturbance(void *memory, int disturbance, double value);

/* Go on by one sample, over which these inputs are held. This needs no readings, so call it once they are sent. */
int nmpc_ekf_predict(void *memory, const double *inputs);

/* Take up the readings at that sample's end; a NaN is a missing one. The status covers the prediction too. Without a
 * prediction, the very first readings correct the prior, and later ones end a sample with the inputs held. */
int nmpc_ekf_correct(void *memory, const double *readings);

/* The NMPC_ESTIMATES, and their standard deviations. */
void nmpc_ekf_estimate(const void *memory, double *estimate, double *deviations);

/* Give the controller what is estimated besides the states, and fill in the state for its feedback. */
void nmpc_ekf_hand_over(const void *memory, void *controller, double *state);
@end

#ifdef __cplusplus
}
#endif

#endif
