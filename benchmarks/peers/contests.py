"""Who runs against whom, and the targets."""

import numpy as np

ROUNDS = 5


def _of(problem, who, samples, **options):
    """`samples` in each round, after as many to warm up."""
    return {"problem": problem, "who": who, "samples": samples, **options}


# The contestants of a group take turns. The first on each problem is the one that the others must agree with.
GROUPS = [
    {
        "Column, RTI": _of("column", "rti", 60),
        "Column, acados": _of("column", "acados", 6),
        "Column, acados, partial condensing": _of("column", "acados-partial", 6),
        "Column, RTI and EKF": _of("column", "rti", 100, estimator="EKF"),
        "Column, acados and our EKF": _of("column", "acados", 6, estimator="EKF"),
        "Column, RTI and UKF": _of("column", "rti", 20, estimator="UKF"),
        "Column, RTI and MHE": _of("column", "rti", 20, estimator="MHE"),
        "Column, RTI, N = 200": _of("column", "rti", 8, horizon=200),
        "Column, RTI, 400 trays": _of("column", "rti", 5, trays=400),
        "Column, RTI and EKF, 400 trays": _of("column", "rti", 3, trays=400, estimator="EKF"),
    },
    {
        "Column, SQP": _of("column", "sqp", 10),
        "Column, IPOPT": _of("column", "ipopt", 3),
        "Column, advanced step": _of("column", "advanced", 3),
        "Column, do-mpc": _of("column", "do-mpc", 2),
        "Column, RTI by shooting, N = 32": _of("column", "rti", 6, horizon=32, threads=1),
        "The same, two threads": _of("column", "rti", 6, horizon=32, threads=2),
    },
    {
        "Limited column, RTI": _of("limited column", "rti", 40),
        "Limited column, acados": _of("limited column", "acados", 8),
        "Limited column, acados, partial condensing": _of("limited column", "acados-partial", 8),
    },
    {
        "Two columns, RTI": _of("two columns", "rti", 8),
        "Two columns, SQP": _of("two columns", "sqp", 4),
        "Two columns, the default": _of("two columns", "default", 4),
        "Two columns, acados": _of("two columns", "acados", 1),
        "Two columns, acados, partial condensing": _of("two columns", "acados-partial", 1),
    },
    {
        "CSTR, RTI": _of("cstr", "rti", 200),
        "CSTR, acados": _of("cstr", "acados", 200),
        "CSTR, acados, partial condensing": _of("cstr", "acados-partial", 200),
        "CSTR, do-mpc": _of("cstr", "do-mpc", 30),
        "CSTR, drto": _of("cstr", "drto", 4),
        "IDAES train, RTI": _of("train", "rti", 60),
        "IDAES train, drto": _of("train", "drto", 1),
    },
    {
        "Simulator, IDAS at 1e-13": _of("column", "idas", 10, tolerance=1e-13),
        "Simulator, IDAS": _of("column", "idas", 10),
        "Simulator": _of("column", "radau", 10),
        "Simulator, 400 trays": _of("column", "radau", 10, trays=400),
    },
]
CONTESTS = {name: case for group in GROUPS for name, case in group.items()}
PHASES = {
    "prepare": ["prepare"],
    "feedback": ["feedback"],
    "cycle": ["prepare", "feedback", "simulate"],
    "estimator": ["predict", "correct"],
    "both preparations": ["prepare", "predict"],
    "measurement to move": ["correct", "feedback"],
}


def seconds(result, phase):
    """[round, sample]"""
    return np.array([[sum(own.get(part, 0.0) for part in PHASES[phase]) for own in turn] for turn in result["rounds"]])


def targets(results):
    """(what, its value in each round, target, whether that is a least value); without those that did not run."""

    def time(name, phase):
        return np.median(seconds(results[name], phase), axis=1)

    def acados(problem, phase):
        """The better of its two ways, in this phase."""
        return min((time(f"{problem}, acados{way}", phase) for way in ("", ", partial condensing")), key=np.median)

    def ratio(phase, slow, fast):
        return time(slow, phase) / time(fast, phase)

    def to_move(name):
        return acados("Column", "feedback") / time(name, "measurement to move")

    rti, ekf, long, tall = "Column, RTI", "Column, RTI and EKF", "Column, RTI, N = 200", "Column, RTI, 400 trays"
    least = {
        "Column: acados / RTI, preparation": (lambda: acados("Column", "prepare") / time(rti, "prepare"), 50),
        "Column: acados / RTI, feedback": (lambda: acados("Column", "feedback") / time(rti, "feedback"), 75),
        "Column: acados's preparation / ours and the EKF's": (
            lambda: acados("Column", "prepare") / time(ekf, "both preparations"),
            25,
        ),
        "Column: acados's feedback / our measurement to move, by EKF": (lambda: to_move(ekf), 20),
        "The same, with our 99th percentile": (
            lambda: acados("Column", "feedback") / np.percentile(seconds(results[ekf], "measurement to move"), 99),
            2,
        ),
        "The same, by MHE, with the median": (lambda: to_move("Column, RTI and MHE"), 10),
        "Column: acados / RTI, time to the first move": (
            lambda: results["Column, acados"]["build"] / results[rti]["build"],
            10,
        ),
        "Limited column: acados / RTI, cycle": (
            lambda: acados("Limited column", "cycle") / time("Limited column, RTI", "cycle"),
            25,
        ),
        "CSTR: acados / RTI, cycle": (lambda: acados("CSTR", "cycle") / time("CSTR, RTI", "cycle"), 2),
        "CSTR: do-mpc / RTI": (lambda: ratio("cycle", "CSTR, do-mpc", "CSTR, RTI"), 20),
        "Column: do-mpc / SQP": (lambda: ratio("cycle", "Column, do-mpc", "Column, SQP"), 20),
        "Column: do-mpc / IPOPT": (lambda: ratio("cycle", "Column, do-mpc", "Column, IPOPT"), 1),
        "Column: IPOPT / advanced step, feedback": (
            lambda: ratio("feedback", "Column, IPOPT", "Column, advanced step"),
            100,
        ),
        "IDAES train: drto / RTI": (lambda: ratio("cycle", "IDAES train, drto", "IDAES train, RTI"), 100),
        "Simulator: IDAS / ours, whose error is smaller": (lambda: ratio("cycle", "Simulator, IDAS", "Simulator"), 5),
    }
    most = {
        "Simulator: 400 / 40 trays": (lambda: ratio("cycle", "Simulator, 400 trays", "Simulator"), 15),
        "400 trays: EKF / RTI's preparation": (
            lambda: time("Column, RTI and EKF, 400 trays", "estimator") / time(tall, "prepare"),
            10,
        ),
        "Column: UKF / EKF": (lambda: ratio("estimator", "Column, RTI and UKF", ekf), 4),
        "Two columns: the default strategy / SQP": (
            lambda: ratio("cycle", "Two columns, the default", "Two columns, SQP"),
            5,
        ),
        "Column: N = 200 / N = 20, cycle": (lambda: ratio("cycle", long, rti), 13),
        "Column: N = 200 / N = 20, memory": (lambda: results[long]["megabytes"] / results[rti]["megabytes"], 13),
        "Column: 400 / 40 trays, cycle": (lambda: ratio("cycle", tall, rti), 20),
        "Column: 400 / 40 trays, memory": (lambda: results[tall]["megabytes"] / results[rti]["megabytes"], 20),
        "Column: peak memory of RTI and EKF, MB": (lambda: results[ekf]["megabytes"], 400),
        "First run of that loop: seconds of compiling": (lambda: results["compiling"], 30),
    }
    for wanted in (least, most):
        for what, (measure, target) in wanted.items():
            try:
                yield what, np.atleast_1d(measure()), target, wanted is least
            except KeyError:
                continue
