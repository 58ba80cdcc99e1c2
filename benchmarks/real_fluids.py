"""The real-time iteration against IPOPT, on the boiler and the flash drum."""

import argparse

import numpy as np

import pyomo_nmpc as nmpc
from benchmarks.timing import Ours, closed_loop, machine, table, verdicts
from case_studies.real_fluids import boiler, flash

UPSETS = {"Boiler": (boiler, {boiler.LOAD: 0.8}), "Flash drum": (flash, {flash.FEED: 57.5})}


def timed(study, system, strategy, upset, steps):
    controller = study.predictive(system, strategy=strategy)
    controller.update(disturbances=upset)
    plant = nmpc.Simulator(system, sample_time=study.SAMPLE_TIME)
    return closed_loop(Ours(controller), plant, controller.feedback(plant.state).u, steps, upset)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=20)
    steps, rows, ratios = parser.parse_args().steps, [], []
    for name, (study, upset) in UPSETS.items():
        system = study.system()
        (fast, own), (slow, exact) = (
            timed(study, system, strategy, upset, steps)
            for strategy in (nmpc.RealTimeIteration(), nmpc.FullSolve(backend="embedded"))
        )
        cycles = [np.median(seconds.sum(axis=1)) for seconds in (fast, slow)]
        apart = (np.abs(own - exact) / np.abs(exact).max(axis=0)).max()
        rows.append((name, len(system.states), len(system.algebraics), *1e3 * np.array(cycles), f"{apart:.1e}"))
        ratios.append((f"{name}: IPOPT's step / RTI's cycle", cycles[1] / cycles[0], 30))
    print(f"{machine()}\n")
    table(("Plant", "States", "Algebraics", "RTI's cycle, ms", "IPOPT's step, ms", "Inputs differ by"), rows)
    verdicts(ratios)


if __name__ == "__main__":
    main()
