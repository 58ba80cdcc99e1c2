"""The figures that follow from the results, and their targets. Results are [group][contestant]."""

from typing import NamedTuple

import numpy as np

from benchmarks.peers.rules import COLUMNS, SMALL

CYCLE_TARGET = 2  # acados / ours, on each small plant
EXPORT_TARGET = 3
MOST_COMPILING = 30  # s
PHASES = {
    "preparation": ["prepare"],
    "feedback": ["feedback"],
    "cycle": ["prepare", "feedback", "simulate"],
    "estimator": ["predict", "correct", "read"],
    "both preparations": ["prepare", "predict"],
    "measurement to move": ["correct", "read", "feedback"],
    "preparation in C": ["prepare in C"],
    "feedback in C": ["feedback in C"],
    "cycle in C": ["prepare in C", "feedback in C"],
}
OURS = ("collocation", "explicit")
OURS_ACCURATE = ("collocation, accurate", "explicit, accurate")


class Figure(NamedTuple):
    values: np.ndarray  # one for each round, or just one
    least: float = -np.inf
    most: float = np.inf

    @property
    def value(self):
        return np.median(self.values)

    @property
    def missed(self):
        return not self.least <= self.value <= self.most


def seconds(result, phase):
    """[round, sample]"""
    parts = PHASES[phase]
    return np.array([[sum(sample.get(part, 0.0) for part in parts) for sample in turn] for turn in result["rounds"]])


def medians(result, phase):
    """Of each round."""
    return np.median(seconds(result, phase), axis=1)


def slowest(result, phase):
    return np.percentile(seconds(result, phase), 99)


def ratio(slow, fast, phase="cycle"):
    return medians(slow, phase) / medians(fast, phase)


def best(group, names, phase="cycle"):
    """The result of the fastest of these contestants; a KeyError if none has run."""
    times = {name: np.median(medians(group[name], phase)) for name in names if name in group}
    return group[min(times, key=times.get, default=None)]


def _available(measures):
    """Without the figures whose contestants have not run."""
    figures = {}
    for name, measure in measures.items():
        try:
            figures[name] = measure()
        except KeyError:
            continue
    return figures


def of_plant(results, plant):
    """A peer's cycle over ours, in each of the contests on one plant."""
    group = results.get(plant, {})
    exported = results.get(f"exported {plant}", {})
    in_c = "cycle in C"
    return _available(
        {
            "From Python": lambda: Figure(ratio(group["acados"], best(group, OURS)), CYCLE_TARGET * (plant in SMALL)),
            "As exported C": lambda: Figure(
                ratio(exported["acados"], best(exported, OURS, in_c), in_c), EXPORT_TARGET * (plant in SMALL)
            ),
            "At equal accuracy": lambda: Figure(ratio(group["acados, accurate"], best(group, OURS_ACCURATE))),
            "fatrop / our SQP": lambda: Figure(ratio(group["fatrop"], group["SQP"])),
        }
    )


def of_column(results):
    free, limited = (results.get(name, {}) for name in COLUMNS)

    def to_move(group):
        return medians(group["acados"], "feedback") / medians(group["EKF"], "measurement to move")

    return _available(
        {
            "Preparation: acados / ours": lambda: Figure(
                ratio(free["acados"], free["collocation"], "preparation"), least=60
            ),
            "Its preparation / ours and the EKF's": lambda: Figure(
                ratio(free["acados"], free["EKF"], "both preparations"), least=30
            ),
            "Its feedback / our measurement to move": lambda: Figure(to_move(free), least=20),
            "The same with a binding limit": lambda: Figure(to_move(limited), least=5),
            "The same with that limit, at our 99th percentile": lambda: Figure(
                [np.median(seconds(limited["acados"], "feedback")) / slowest(limited["EKF"], "measurement to move")],
                least=1,
            ),
            "Our peak memory with the EKF, MB": lambda: Figure([free["EKF"]["megabytes"]], most=400),
            "Compiling at that loop's first run, s": lambda: Figure(
                [results["compiling"]["EKF"]["seconds"]], most=MOST_COMPILING
            ),
        }
    )


def of_others(results):
    def times(group, slow, fast, phase="cycle", **target):
        return lambda: Figure(ratio(results[group][slow], results[group][fast], phase), **target)

    def memory(large, **target):
        return lambda: Figure([results["sizes"][large]["megabytes"] / results["sizes"]["RTI"]["megabytes"]], **target)

    def estimator_over_preparation():
        sizes = results["sizes"]
        return Figure(
            medians(sizes["400 trays, EKF"], "estimator") / medians(sizes["400 trays"], "preparation"), most=10
        )

    return _available(
        {
            "Reactor: do-mpc / RTI": times("do-mpc", "do-mpc", "RTI", least=20),
            "Column: do-mpc / SQP": times("converged", "do-mpc", "SQP", least=20),
            "Column: do-mpc / our IPOPT": times("converged", "do-mpc", "IPOPT", least=1),
            "Three IDAES reactors: drto / RTI": times("drto", "drto", "RTI", least=100),
            "Column: IPOPT / advanced step, feedback": times(
                "converged", "IPOPT", "advanced step", "feedback", least=100
            ),
            "Two columns: the default strategy / SQP": times("two columns", "default", "SQP", most=5),
            "Column: N = 200 / N = 20": times("sizes", "N = 200", "RTI", most=13),
            "Its memory: N = 200 / N = 20": memory("N = 200", most=13),
            "Column: 400 / 40 trays": times("sizes", "400 trays", "RTI", most=20),
            "Its memory: 400 / 40 trays": memory("400 trays", most=20),
            "400 trays: EKF / RTI's preparation": estimator_over_preparation,
            "Column: UKF / EKF": times("sizes", "UKF", "EKF", "estimator", most=4),
            "Simulator: IDAS / ours, whose error is smaller": times("simulator", "IDAS", "ours", least=5),
            "Simulator: 400 / 40 trays": times("simulator", "400 trays", "ours", most=15),
        }
    )


def lost(results):
    """(what a peer does better, the plants on which it does)"""

    def of(plant):
        group = results[plant]
        figures = of_plant(results, plant)

        def over_ours(measure):
            return lambda: measure(group["acados"]) / measure(best(group, OURS))

        return _available(
            {
                "acados has the shorter cycle": lambda: figures["From Python"].value,
                "acados has the shorter cycle in C": lambda: figures["As exported C"].value,
                "At equal accuracy, acados has the shorter cycle": lambda: figures["At equal accuracy"].value,
                "acados prepares faster": over_ours(lambda result: np.median(seconds(result, "preparation"))),
                "acados has the quicker feedback": over_ours(lambda result: np.median(seconds(result, "feedback"))),
                "acados's slowest cycles are shorter": over_ours(lambda result: slowest(result, "cycle")),
                "acados's process takes less memory": over_ours(lambda result: result["megabytes"]),
                "fatrop converges sooner than our SQP": lambda: figures["fatrop / our SQP"].value,
            }
        )

    plants = {}
    for plant in filter(results.__contains__, SMALL + COLUMNS):
        for what, value in of(plant).items():
            plants.setdefault(what, []).extend([plant] * bool(value < 1))
    return {what: names for what, names in plants.items() if names}
