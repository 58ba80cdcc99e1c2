"""Small, dense plants that are not stiff, of the kind that acados is made for."""

import itertools

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.optimize import fsolve

GRAVITY = 9.81


def _explicit(states, inputs, rates):
    """dx/dt = rates(x, u), with the given initial values. All states are of order one in their units."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(range(len(states)), m.t, initialize=lambda m, i, t: states[i])
    m.u = pyo.Var(range(len(inputs)), m.t, initialize=lambda m, i, t: inputs[i])
    m.rate = DerivativeVar(m.x, wrt=m.t)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.x] = 1.0

    @m.Constraint(range(len(states)), m.t)
    def equations(m, i, t):
        x = [m.x[j, t] for j in range(len(states))]
        u = [m.u[j, t] for j in range(len(inputs))]
        return m.rate[i, t] == rates(x, u)[i]

    return m


def pendulum():
    """On a cart, upright. The states are the cart's position, the angle, and their speeds; the input is a force."""
    cart = 1.0  # kg
    ball = 0.1
    rod = 0.8  # m

    def rates(x, u):
        _, angle, speed, turn = x
        sin = pyo.sin(angle)
        cos = pyo.cos(angle)
        mass = cart + ball * sin**2
        push = u[0] - ball * rod * sin * turn**2
        return [
            speed,
            turn,
            (push + ball * GRAVITY * sin * cos) / mass,
            (push * cos + (cart + ball) * GRAVITY * sin) / (rod * mass),
        ]

    return _explicit([0.0] * 4, [0.0], rates)


QUADROTOR_MASS = 1.0  # kg
HOVER = QUADROTOR_MASS * GRAVITY / 4  # N, of each rotor


def quadrotor():
    """The states are the position, the velocity, the Euler angles and the body's rates; the inputs are four thrusts."""
    arm = 0.2  # m
    drag = 0.02  # a rotor's torque over its thrust
    inertia = (0.01, 0.01, 0.02)

    def rates(x, u):
        roll, pitch, yaw = x[6:9]
        p, q, r = x[9:]
        sin = pyo.sin
        cos = pyo.cos
        lift = sum(u) / QUADROTOR_MASS
        across = q * sin(roll) + r * cos(roll)
        return [
            *x[3:6],
            lift * (cos(roll) * sin(pitch) * cos(yaw) + sin(roll) * sin(yaw)),
            lift * (cos(roll) * sin(pitch) * sin(yaw) - sin(roll) * cos(yaw)),
            lift * cos(roll) * cos(pitch) - GRAVITY,
            p + across * sin(pitch) / cos(pitch),
            q * cos(roll) - r * sin(roll),
            across / cos(pitch),
            (arm * (u[1] - u[3]) + (inertia[1] - inertia[2]) * q * r) / inertia[0],
            (arm * (u[2] - u[0]) + (inertia[2] - inertia[0]) * p * r) / inertia[1],
            (drag * (u[0] - u[1] + u[2] - u[3]) + (inertia[0] - inertia[1]) * p * q) / inertia[2],
        ]

    return _explicit([0.0] * 12, [HOVER] * 4, rates)


def chain(masses):
    """Masses on springs (Wirsching et al. 2006). The first is fixed, and the inputs are the velocity of the last.

    The states are the positions of all but the first, and the velocities of those in between. It starts at rest.
    """
    mass = 0.033  # kg
    stiffness = 1.0  # N/m
    length = 0.033  # m, of a spring at rest
    free = masses - 2

    def accelerations(positions, sqrt):
        points = [[0.0] * 3, *(positions[i : i + 3] for i in range(0, len(positions), 3))]
        forces = []
        for near, far in itertools.pairwise(points):
            span = [b - a for a, b in zip(near, far, strict=True)]
            tension = stiffness * (1 - length / sqrt(sum(part**2 for part in span)))
            forces.append([tension * part for part in span])
        return [(forces[i + 1][j] - forces[i][j]) / mass - GRAVITY * (j == 2) for i in range(free) for j in range(3)]

    def rates(x, u):
        return [*x[3 * (free + 1) :], *u, *accelerations(x[: 3 * (free + 1)], pyo.sqrt)]

    end = [6 * length * (free + 1), 0.0, 0.0]
    straight = np.linspace(0, end, masses)[1:-1].ravel()
    sagging = straight - np.tile([0, 0, 0.5], free)
    hanging = fsolve(lambda inner: accelerations([*inner, *end], np.sqrt), sagging, xtol=1e-12)
    hanging[1::3] = 0  # it hangs in a plane, which the solver finds only to its tolerance
    return _explicit([*hanging.tolist(), *end, *[0.0] * (3 * free)], [0.0] * 3, rates)
