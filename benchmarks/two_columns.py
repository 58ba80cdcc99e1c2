"""Two columns in series that split three components: 246 states and 8 inputs.

Each has 41 stages with constant relative volatilities and molar vapour flow, and Francis weirs. Time is in minutes.
"""

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_nmpc as nmpc

STAGES, FEED_STAGE = 41, 21  # from the reboiler up
VOLATILITIES = (2.0, 1.5)  # of the two light components, relative to the third
WEIRS, DRY, HOLDUP = (29.65, 21.65), 0.25, 0.5  # below and above the feed; kmol
FLOWS = ("reflux", "boilup", "distillate", "bottoms")


def _column(m, flows, feed, fractions, top):
    block, stages, light = pyo.Block(concrete=True), range(1, STAGES + 1), range(len(VOLATILITIES))
    m.add_component(f"column{len(list(m.component_objects(pyo.Block))) + 1}", block)
    block.x = x = pyo.Var(m.t, stages, light, bounds=(0, 1), initialize=lambda _, t, k, c: 0.1 + top[c] * k / STAGES)
    block.y = y = pyo.Var(m.t, stages[:-1], light, bounds=(0, 1), initialize=0.3)
    block.n = n = pyo.Var(m.t, stages, bounds=(DRY, 2 * HOLDUP - DRY), initialize=HOLDUP)
    block.dx, block.dn = DerivativeVar(x, wrt=m.t), DerivativeVar(n, wrt=m.t)
    for name, flow in zip(FLOWS, flows, strict=True):
        block.add_component(name, pyo.Var(m.t, bounds=(0, 10), initialize=flow))

    def liquid(t, k):
        """What flows down from stage k."""
        if k in (1, STAGES):
            return block.bottoms[t] if k == 1 else block.reflux[t]
        return WEIRS[k > FEED_STAGE] * (n[t, k] - DRY) ** 1.5

    @block.Constraint(m.t, stages[:-1], light)
    def equilibrium(_, t, k, c):
        return y[t, k, c] * (1 + sum((VOLATILITIES[j] - 1) * x[t, k, j] for j in light)) == VOLATILITIES[c] * x[t, k, c]

    @block.Constraint(m.t, stages)
    def total_balance(_, t, k):
        net = liquid(t, k + 1) if k < STAGES else block.boilup[t] - block.distillate[t]
        net += feed[t] if k == FEED_STAGE else -block.boilup[t] if k == 1 else 0
        return block.dn[t, k] == net - liquid(t, k)

    @block.Constraint(m.t, stages, light)
    def component_balance(_, t, k, c):
        own, gain = x[t, k, c], 0
        if k < STAGES:
            gain += liquid(t, k + 1) * (x[t, k + 1, c] - own) - block.boilup[t] * (y[t, k, c] - own)
        if k > 1:
            gain += block.boilup[t] * (y[t, k - 1, c] - own)
        if k == FEED_STAGE:
            gain += feed[t] * (fractions(t, c) - own)
        return n[t, k] * block.dx[t, k, c] == gain

    return block


def system():
    """At its steady state. The second column takes the bottoms of the first."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.feed = pyo.Var(m.t, initialize=1.4)
    first = _column(m, (3.44, 4.0, 0.56, 0.84), m.feed, lambda t, c: (0.4, 0.2)[c], (0.8, -0.05))
    second = _column(m, (2.15, 2.43, 0.28, 0.56), first.bottoms, lambda t, c: first.x[t, 1, c], (-0.08, 0.8))
    roles = {"inputs": [block.component(name) for block in (first, second) for name in FLOWS], "disturbances": [m.feed]}
    rough = nmpc.System(m, **roles)
    held = {f"column{i}.n[{k}]": HOLDUP for i in (1, 2) for k in (1, STAGES)}
    held |= {name: rough.nominal[name] for name in np.reshape(rough.inputs, (2, -1))[:, :2].ravel().tolist()}
    rough.write_to(m, rough.steady_state(fix=held))
    return nmpc.System(m, **roles)
