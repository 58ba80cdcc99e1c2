// The controller on its own model. `closed_loop_cpp [SAMPLES]` prints the time, status, inputs and state of each move.
#include <array>
#include <cstdlib>
#include <iostream>

#include "../nmpc.hpp"

int main(int argc, char **argv)
{
    const int samples = argc > 1 ? std::atoi(argv[1]) : 20;
    std::array<double, NMPC_STATES> state;
    std::array<double, NMPC_INPUTS> inputs;
    NmpcController controller;
    NmpcPlant plant;
@if ekf
    std::array<double, NMPC_READINGS> readings;
    NmpcEkf ekf;
@end

    std::cout.precision(12);
    std::cout << "time,status";
    for (int i = 0; i < NMPC_INPUTS; i++)
        std::cout << ",\"" << nmpc_input_name(i) << '"';
    for (int i = 0; i < NMPC_STATES; i++)
        std::cout << ",\"" << nmpc_state_name(i) << '"';
    std::cout << '\n';

    for (int k = 0; k < samples; k++) {
        const double now = controller.time();
        controller.prepare();
@if ekf
        plant.readings(readings.data());
        const int estimated = ekf.correct(readings.data());
        ekf.hand_over(controller, state.data());
        const int status = controller.feedback(state.data(), inputs.data());
        ekf.predict(inputs.data());
        if (estimated != NMPC_OK)
            std::cerr << "The estimate at " << now << ": " << nmpc_status_text(estimated) << '\n';
@else
        plant.state(state.data());
        const int status = controller.feedback(state.data(), inputs.data());
@end

        std::cout << now << ',' << status;
        for (double value : inputs)
            std::cout << ',' << value;
        for (double value : state)
            std::cout << ',' << value;
        std::cout << '\n';
        if (const int trouble = plant.step(inputs.data())) {
            std::cerr << "The plant: " << nmpc_status_text(trouble) << '\n';
            return trouble;
        }
    }
}
