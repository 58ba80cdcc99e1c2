/* The controller on its own model. `closed_loop_c [SAMPLES]` prints the time, status, inputs and state of each move. */
#include <stdio.h>
#include <stdlib.h>

#include "../nmpc.h"

int main(int argc, char **argv)
{
    const int samples = argc > 1 ? atoi(argv[1]) : 20;
    double state[NMPC_STATES], inputs[NMPC_INPUTS];
    void *controller = malloc(nmpc_size()), *plant = malloc(nmpc_plant_size());
    int trouble = NMPC_OK;
    if (controller == NULL || plant == NULL)
        return EXIT_FAILURE;
    nmpc_init(controller);
    nmpc_plant_init(plant);
@if ekf
    double readings[NMPC_READINGS];
    void *ekf = malloc(nmpc_ekf_size());
    if (ekf == NULL)
        return EXIT_FAILURE;
    nmpc_ekf_init(ekf);
@end

    printf("time,status");
    for (int i = 0; i < NMPC_INPUTS; i++)
        printf(",\"%s\"", nmpc_input_name(i));
    for (int i = 0; i < NMPC_STATES; i++)
        printf(",\"%s\"", nmpc_state_name(i));
    printf("\n");

    for (int k = 0; k < samples && trouble == NMPC_OK; k++) {
        const double now = nmpc_time(controller);
        nmpc_prepare(controller);
@if ekf
        nmpc_plant_readings(plant, readings);
        const int estimated = nmpc_ekf_correct(ekf, readings);
        nmpc_ekf_hand_over(ekf, controller, state);
        const int status = nmpc_feedback(controller, state, inputs);
        nmpc_ekf_predict(ekf, inputs);
        if (estimated != NMPC_OK)
            fprintf(stderr, "The estimate at %g: %s\n", now, nmpc_status_text(estimated));
@else
        nmpc_plant_state(plant, state);
        const int status = nmpc_feedback(controller, state, inputs);
@end

        printf("%.12g,%d", now, status);
        for (int i = 0; i < NMPC_INPUTS; i++)
            printf(",%.12g", inputs[i]);
        for (int i = 0; i < NMPC_STATES; i++)
            printf(",%.12g", state[i]);
        printf("\n");
        trouble = nmpc_plant_step(plant, inputs);
    }

    if (trouble != NMPC_OK)
        fprintf(stderr, "The plant: %s\n", nmpc_status_text(trouble));
@if ekf
    free(ekf);
@end
    free(plant);
    free(controller);
    return trouble;
}
