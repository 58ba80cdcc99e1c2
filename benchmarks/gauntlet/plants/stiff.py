"""Plants with modes that are far faster than a sample."""

from benchmarks.gauntlet.plant import Limit, Plant, model


def robertson() -> Plant:
    """Robertson's kinetics in a stirred tank, started without the fast intermediate."""

    def equations(a, b, c, D, da, db, dc):
        yield da == D * (1 - a) - 0.04 * a + 1e4 * b * c
        yield db == -D * b + 0.04 * a - 1e4 * b * c - 3e7 * b**2
        yield dc == -D * c + 3e7 * b**2

    def truth(a, b, c, D):
        net, loss = 0.04 * a - 1e4 * b * c, 3e7 * b * b
        return {"da": D - D * a - net, "db": net - loss - D * b, "dc": loss - D * c}

    m = model(equations, {"a": (1, 0), "b": (0, 0), "c": (0, 0)}, {"D": (0.05, 0, 0.2)})
    return Plant(
        m,
        truth,
        sample_time=4,
        sizes={"a": 0.2, "b": 3e-5, "c": 0.2},
        sensors=["a", "c"],
        setpoints={"c": (0.15, 0.08, 0.6)},
        limit=Limit("a", ">=", 0.8),
        broken={"a": 0.6, "b": 6e-6, "c": 0.4},
    )


def enzyme() -> Plant:
    """An enzyme reactor by mass action, whose complex forms within microseconds."""

    def equations(s, c, p, feed, ds, dc, dp):
        yield ds == feed - 1e6 * s * (1e-3 - c) + 5e5 * c - 0.1 * s
        yield dc == 1e6 * s * (1e-3 - c) - (5e5 + 1e3) * c
        yield dp == 1e3 * c - 0.5 * p

    def truth(s, c, p, feed):
        binding = 1e3 * s - 1e6 * c * (s + 0.5)
        return {"ds": feed - binding - s / 10, "dc": binding - 1000 * c, "dp": 1000 * c - p / 2}

    m = model(equations, {"s": (0.5, 0), "c": (5e-4, 0), "p": (1, 0)}, {"feed": (0.55, 0, 2)})
    return Plant(
        m,
        truth,
        sample_time=1,
        sizes={"s": 1, "c": 5e-4, "p": 0.6},
        sensors=["s", "p"],
        setpoints={"p": (1.3, 0.8, 2.5)},
        limit=Limit("s", "<=", 1.5),
        broken={"s": 3},
    )


def furnace() -> Plant:
    """A thin heating wire that radiates on a heavy ingot."""

    def equations(wire, ingot, power, dwire, dingot):
        yield 0.01 * dwire == power - 1e-9 * (wire**4 - ingot**4)
        yield 400 * dingot == 1e-9 * (wire**4 - ingot**4) - 2 * (ingot - 300)

    def truth(wire, ingot, power):
        radiated = (wire**4 - ingot**4) / 1e9
        return {"dwire": 100 * (power - radiated), "dingot": (radiated + 600 - 2 * ingot) / 400}

    m = model(equations, {"wire": 924, "ingot": 600}, {"power": (600, 0, 3000)})
    return Plant(
        m,
        truth,
        sample_time=40,
        sizes={"wire": 400, "ingot": 200},
        sensors=["ingot"],
        setpoints={"ingot": (750, 620, 1500)},
        limit=Limit("wire", "<=", 1150),
        broken={"wire": 1400, "ingot": 1350},
    )
