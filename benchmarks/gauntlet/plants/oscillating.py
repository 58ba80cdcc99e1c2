"""Plants that never come to rest by themselves."""

from benchmarks.gauntlet.plant import Limit, Plant, model


def van_der_pol() -> Plant:
    """A relaxation oscillator, taken off its limit cycle and held where its damping is negative."""

    def equations(x, v, force, dx, dv):
        yield dx == v
        yield dv - 2 * (1 - x**2) * v + x == force

    def truth(x, v, force):
        return {"dx": v, "dv": force - x + 2 * v - 2 * v * x * x}

    m = model(equations, {"x": 2, "v": 0}, {"force": (0, -4, 4)})
    return Plant(
        m,
        truth,
        sample_time=0.3,
        sizes={"x": 2, "v": 3},
        sensors=["x"],
        setpoints={"x": (0.5, -0.5, -3)},
        limit=Limit("x", ">=", -1.2),
        broken={"x": -2},
    )


def lorenz() -> Plant:
    """Lorenz's chaotic convection, held at a steady flow."""

    def equations(x, y, z, heat, dx, dy, dz):
        yield dx == 10 * (y - x)
        yield dy == x * (28 - z) - y + heat
        yield dz == x * y - 8 / 3 * z

    def truth(x, y, z, heat):
        return {"dx": 10 * y - 10 * x, "dy": 28 * x - x * z - y + heat, "dz": x * y - z / 0.375}

    m = model(equations, {"x": 8.5, "y": 8.5, "z": 27}, {"heat": (0, -150, 150)})
    return Plant(
        m,
        truth,
        sample_time=0.05,
        sizes={"x": 6, "y": 10, "z": 20},
        sensors=["x", "z"],
        setpoints={"x": (5, 9, 15)},
        limit=Limit("z", "<=", 35),
        broken={"z": 48},
    )
