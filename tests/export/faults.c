/* Two closed loops with every kind of fault. `faults SAMPLES [threads]` prints how often each status has come, and may
 * run them again in two threads at once. Their memory starts at an odd address, and has not a byte to spare. */
#include <math.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "nmpc.h"

#define REQUIRE(condition) ((condition) ? (void)0 : (fprintf(stderr, "Sample %d: %s\n", k, #condition), exit(1)))
#define COUNT(array) ((int)(sizeof(array) / sizeof *(array)))
#define QUIET 25 /* samples of each hundred that have no fault; by their end all must be well again */

static const double lower[] = {LOWEST}, upper[] = {HIGHEST}; /* the bounds of the inputs, from the command line */

typedef struct {
    unsigned long long random;
    int samples, statuses[NMPC_BAD_ARGUMENT + 1], estimates[NMPC_BAD_ARGUMENT + 1], unwell;
    double sum;
} Loop;

static int pick(Loop *loop, int count)
{
    loop->random = loop->random * 6364136223846793005ull + 1442695040888963407ull;
    return (int)((loop->random >> 33) % (unsigned)count);
}

static double spoiled(Loop *loop, double value)
{
    const double choices[] = {NAN, INFINITY, -INFINITY, 1e300,      -1e120,     1e-310,
                              0,   9999,     -value,    30 * value, 1.1 * value};
    return choices[pick(loop, COUNT(choices))];
}

static void spoil_settings(Loop *loop, char *controller, const double *inputs)
{
    double applied[NMPC_INPUTS];
    const int index = pick(loop, NMPC_LIMITS + 2) - 1;
    const double value = spoiled(loop, 1.0);
    memcpy(applied, inputs, sizeof applied);
    applied[pick(loop, NMPC_INPUTS)] = spoiled(loop, inputs[0]);
    switch (pick(loop, 10)) {
    case 0: nmpc_set_setpoint(controller, index, value); break;
    case 1: nmpc_set_weight(controller, index, value); break;
    case 2: nmpc_set_move_weight(controller, index, value); break;
    case 3: nmpc_set_limit(controller, index, value, spoiled(loop, 1.0)); break;
    case 4: nmpc_set_penalty(controller, index, value, spoiled(loop, 1.0)); break;
    case 5: nmpc_set_disturbance(controller, index, value); break;
    case 6: nmpc_set_past_value(controller, index, value); break;
    case 7: nmpc_applied(controller, applied); break;
    case 8: nmpc_reset(controller, applied, value); break;
    default: nmpc_set_most_iterations(controller, index);
    }
}

static void *run(void *argument)
{
    Loop *loop = argument;
    char *controller = (char *)malloc(nmpc_size() + 1) + 1, *plant = (char *)malloc(nmpc_plant_size() + 1) + 1;
    char *ekf = (char *)malloc(nmpc_ekf_size() + 1) + 1;
    double state[NMPC_STATES], inputs[NMPC_INPUTS], readings[NMPC_READINGS], told[NMPC_INPUTS];
    double estimate[NMPC_ESTIMATES], deviations[NMPC_ESTIMATES];
    for (int k = 0; k < loop->samples; k++) {
        /* Settings stay spoiled, so those faults have every other hundred samples, and a new start after them. */
        const int is_faulty = k % 100 > 0 && k % 100 < 100 - QUIET, has_settings = k / 100 % 2;
        if (k % 200 == 0) {
            nmpc_init(controller);
            nmpc_plant_init(plant);
            nmpc_ekf_init(ekf);
        }
        if (is_faulty && has_settings && pick(loop, 6) == 0)
            spoil_settings(loop, controller, inputs);
        if (!is_faulty || pick(loop, 10))
            nmpc_prepare(controller);
        nmpc_plant_readings(plant, readings);
        if (is_faulty && pick(loop, 8) == 0)
            readings[pick(loop, NMPC_READINGS)] = spoiled(loop, readings[0]);
        const int estimated = nmpc_ekf_correct(ekf, readings);
        nmpc_ekf_estimate(ekf, estimate, deviations);
        for (int i = 0; i < NMPC_ESTIMATES; i++)
            REQUIRE(isfinite(estimate[i]) && isfinite(deviations[i]));
        nmpc_ekf_hand_over(ekf, controller, state);
        if (is_faulty && pick(loop, 8) == 0) {
            const int i = pick(loop, NMPC_STATES);
            state[i] = spoiled(loop, state[i]);
        }
        const int status = nmpc_feedback(controller, state, inputs);
        REQUIRE((status == NMPC_OK) == (nmpc_fallback(controller) == NMPC_NO_FALLBACK));
        for (int i = 0; i < NMPC_INPUTS; i++) {
            REQUIRE(inputs[i] >= lower[i] && inputs[i] <= upper[i]);
            loop->sum += inputs[i];
        }
        memcpy(told, inputs, sizeof told);
        if (is_faulty && pick(loop, 30) == 0)
            told[pick(loop, NMPC_INPUTS)] = spoiled(loop, inputs[0]);
        nmpc_ekf_predict(ekf, told);
        nmpc_plant_step(plant, inputs);
        loop->statuses[status]++;
        loop->estimates[estimated]++;
        loop->unwell += k % 200 == 99 && (status != NMPC_OK || estimated != NMPC_OK);
    }
    free(controller - 1);
    free(plant - 1);
    free(ekf - 1);
    return NULL;
}

int main(int argc, char **argv)
{
    const int k = argc > 1 ? atoi(argv[1]) : 0;
    Loop alone[2] = {{.random = 1, .samples = k}, {.random = 2, .samples = k}}, together[2] = {alone[0], alone[1]};
    pthread_t threads[2];
    for (int i = 0; i < 2; i++)
        run(alone + i);
    for (int i = 0; i < 2 && argc > 2; i++)
        REQUIRE(pthread_create(threads + i, NULL, run, together + i) == 0);
    for (int i = 0; i < 2 && argc > 2; i++)
        REQUIRE(pthread_join(threads[i], NULL) == 0 && together[i].sum == alone[i].sum);
    printf("%d\n", alone[0].unwell + alone[1].unwell);
    for (int status = 0; status <= NMPC_BAD_ARGUMENT; status++)
        printf("%d %d\n", alone[0].statuses[status] + alone[1].statuses[status],
               alone[0].estimates[status] + alone[1].estimates[status]);
    return 0;
}
