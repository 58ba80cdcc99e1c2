"""Two closed loops on like plants: one with Python's controller and EKF, and one with their export."""

import copy
from typing import NamedTuple

import numpy as np

import pyomo_nmpc as nmpc

AGREEMENT = 1e-6  # of scaled moves
FALLBACKS = [None, "softened", "unfinished", "plan", "hold"]


class Sample(NamedTuple):
    move: nmpc.Move
    status: int
    inputs: np.ndarray
    values: dict  # of the C code's plant, at the sample's end


class Twins:
    """The exported plant gets the C code's inputs too, and must follow the simulator."""

    def __init__(self, library, controller, estimator=None, plant=None):
        self.library, self.system = library, controller.system
        self.controller, self.estimator = copy.deepcopy((controller, estimator))
        plant = plant or nmpc.Simulator(self.system, sample_time=controller.sample_time)
        self.plants = copy.deepcopy(plant), copy.deepcopy(plant)
        self.c, self.c_plant, self.c_ekf = library.controller(), library.plant(), estimator and library.ekf()
        self.known, self.unknown = {}, {}  # disturbances
        self._last, self._random = None, np.random.default_rng(0)
        assert self.c_plant.set_state(plant.state.to_numpy().copy()) == 0

    def setpoint(self, name, value):
        self.controller.update(setpoints={name: value})
        assert self.c.set_setpoint(list(self.controller.setpoints.index).index(name), float(value)) == 0

    def _states(self):
        """What each controller is given."""
        if self.estimator is None:
            return [plant.state[list(self.system.states)] for plant in self.plants]
        noise = self.estimator.measurement_noise
        errors = np.array(list(noise.values())) * self._random.standard_normal(len(noise))
        ours, theirs = (plant.values[list(noise)].to_numpy() + errors for plant in self.plants)
        shown, state = np.zeros(len(noise)), np.zeros(self.library.STATES)
        self.c_plant.readings(shown)
        np.testing.assert_allclose((shown + errors - theirs) / list(noise.values()), 0, atol=1e-2)
        if self._last is not None:
            inputs, c_inputs, known = self._last
            self.estimator.prepare(inputs, known)
            for name, value in known.items():
                assert self.c_ekf.set_disturbance(self.system.disturbances.index(name), value) == 0
            assert self.c_ekf.predict(c_inputs) == 0
        self.estimate = self.estimator.feedback(ours)
        assert (self.c_ekf.correct(theirs), self.estimate.status) == (0, "ok")
        self.c_ekf.hand_over(self.c.memory, state)
        return self.estimate.state, dict(zip(self.system.states, state, strict=True))

    def sample(self):
        self.controller.prepare()
        self.c.prepare()
        ours, theirs = self._states()
        for name, value in self.known.items():
            assert self.c.set_disturbance(self.system.disturbances.index(name), value) == 0
        move = self.controller.feedback({**ours, **self.known})
        status, inputs = self.library.move(self.c, theirs)
        for name, value in (acting := self.known | self.unknown).items():
            assert self.c_plant.set_disturbance(self.system.disturbances.index(name), value) == 0
        self.plants[0].step(move.u, acting)
        values, self._last = self.plants[1].step(inputs, acting), (move.u, inputs, dict(self.known))
        assert self.c_plant.step(inputs) == 0
        return Sample(move, status, inputs, values)

    def agree(self, samples):
        """All moves are alike, and ok unless both find a hard limit out of reach. Returns the samples."""
        found, state = [], np.zeros(self.library.STATES)
        for k in range(samples):
            found.append(own := self.sample())
            assert own.status == own.move.code and own.status in (self.library.OK, self.library.INFEASIBLE), k
            assert self.library.distance(own.inputs, own.move) < AGREEMENT, k
        self.c_plant.state(state)
        errors = (state - self.plants[1].state.to_numpy()[: state.size]) / self.library.state_scale
        assert np.abs(errors).max() < 1e-6
        return found


def column(samples, name):
    return np.array([sample.values[name] for sample in samples])
