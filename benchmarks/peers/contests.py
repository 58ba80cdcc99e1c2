"""Who runs against whom. The contestants of a group take turns."""

from dataclasses import dataclass

from benchmarks.peers.rules import ACCURACY, COLUMNS, REFERENCE, SMALL, agreement, judged_samples, winners
from benchmarks.problems import KICKS

NATIVE = "-O2 -march=native"
PORTABLE = "-O2"


@dataclass(frozen=True)
class Contest:
    case: dict  # the arguments of its process
    samples: int  # in each round
    like: str | None  # the contestant whose closed loop it must follow
    within: float  # of an input's range


def _contest(problem, who, samples, settings=None, *, like=None, within=None, **options):
    case = {"problem": problem, "who": who, "settings": settings or {}, **options}
    return Contest(case, samples, like, within or agreement(problem))


def _at_equal_accuracy(problem, found, samples, peers_samples):
    """A kind of integrator that does not reach the accuracy has no winner."""
    contestants = {
        "collocation, accurate": ("ours", samples),
        "explicit, accurate": ("ours", samples),
        "acados, accurate": ("acados", peers_samples),
    }
    return {
        name: _contest(problem, who, count, found[name], like="reference", within=ACCURACY)
        for name, (who, count) in contestants.items()
        if found.get(name) is not None
    }


def _small_plant(problem, found):
    converged = found["explicit"] | {"strategy": "SQP"}
    return {
        "reference": _contest(problem, "ours", judged_samples(problem), REFERENCE),
        "collocation": _contest(problem, "ours", KICKS, like="reference"),
        "explicit": _contest(problem, "ours", KICKS, found["explicit"], like="reference"),
        "acados": _contest(problem, "acados", KICKS, found["acados"], like="reference"),
        **_at_equal_accuracy(problem, found, KICKS, KICKS),
        "SQP": _contest(problem, "ours", KICKS // 4, converged, like="reference"),
        "fatrop": _contest(problem, "fatrop", KICKS // 4, found["fatrop"], like="SQP", within=ACCURACY / 10),
    }


def _column(problem, found):
    group = {
        "reference": _contest(problem, "ours", judged_samples(problem), REFERENCE),
        "collocation": _contest(problem, "ours", KICKS, like="reference"),
        "acados": _contest(problem, "acados", 10, found["acados"], like="reference"),
        "EKF": _contest(problem, "ours", 100, estimator="EKF"),
    }
    # Noise on a hard limit swings the inputs so far that no two methods agree, so they are compared only without it.
    if problem == "column":
        untimed = found["acados"] | {"flags": "-O0"}  # behind the EKF, acados only shows that the moves agree
        group["acados, EKF"] = _contest(problem, "acados", 5, untimed, like="EKF", estimator="EKF")
        group |= _at_equal_accuracy(problem, found, KICKS, 20)
        group["MHE"] = _contest(problem, "ours", 20, estimator="MHE")
    return group


def main_groups():
    found = winners()
    groups = {problem: _small_plant(problem, found[problem]) for problem in SMALL}
    return groups | {problem: _column(problem, found[problem]) for problem in COLUMNS}


def export_groups():
    groups = {}
    for problem, found in winners().items():
        group = {
            "acados": _contest(problem, "acados", KICKS if problem in SMALL else 10, found["acados"]),
            "collocation": _contest(problem, "exported", KICKS, like="acados", flags=NATIVE),
        }
        if problem in SMALL:
            group["explicit"] = _contest(problem, "exported", KICKS, found["explicit"], like="acados", flags=NATIVE)
        if problem in ("reactor", "column"):
            group["portable"] = _contest(problem, "exported", KICKS, like="acados", flags=PORTABLE)
        groups[problem] = group
    return {f"exported {problem}": groups[problem] for problem in SMALL + COLUMNS}


OTHER_GROUPS = {
    "sizes": {
        "RTI": _contest("column", "ours", 60),
        "N = 200": _contest("column", "ours", 8, horizon=200),
        "400 trays": _contest("column", "ours", 5, trays=400),
        "400 trays, EKF": _contest("column", "ours", 3, trays=400, estimator="EKF"),
        "EKF": _contest("column", "ours", 20, estimator="EKF"),
        "UKF": _contest("column", "ours", 20, estimator="UKF"),
    },
    "converged": {
        "SQP": _contest("column", "ours", 10, {"strategy": "SQP"}),
        "IPOPT": _contest("column", "ours", 3, {"strategy": "IPOPT"}, like="SQP"),
        "advanced step": _contest("column", "ours", 3, {"strategy": "advanced step"}, like="SQP"),
        "do-mpc": _contest("column", "do-mpc", 2, like="SQP"),
    },
    "two columns": {
        "SQP": _contest("two columns", "ours", 4, {"strategy": "SQP"}),
        "default": _contest("two columns", "ours", 4, {"strategy": "default"}, like="SQP"),
    },
    "do-mpc": {
        "RTI": _contest("reactor", "ours", KICKS),
        "do-mpc": _contest("reactor", "do-mpc", 30, like="RTI"),
    },
    "drto": {
        "RTI": _contest("train", "ours", 60),
        "drto": _contest("train", "drto", 1, like="RTI"),
    },
    "simulator": {
        "exact": _contest("column", "simulator", 10, {"method": "idas", "tolerance": 1e-13}),
        "IDAS": _contest("column", "simulator", 10, {"method": "idas", "tolerance": 1e-10}),
        "ours": _contest("column", "simulator", 10, {"method": "radau", "tolerance": 1e-10}),
        "400 trays": _contest("column", "simulator", 10, {"method": "radau", "tolerance": 1e-10}, trays=400),
    },
}
