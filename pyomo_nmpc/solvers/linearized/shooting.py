"""Solve the stages' equations with the controls as they are: integration, in the terms of a staged problem."""

import functools

import numpy as np

from pyomo_nmpc.arrays import Floats, Indices
from pyomo_nmpc.solvers.linearized.stage_newton import NewtonOptions, solve_stages
from pyomo_nmpc.solvers.linearized.stages import StageLinearization
from pyomo_nmpc.solvers.staged import Failure
from pyomo_nmpc.status import Status

NEWTON = NewtonOptions(
    tolerance=1e-7,  # what remains after the last step is about its square
    max_iterations=30,
)
_NOT_INTEGRATED = Failure(Status.NO_SOLUTION)


class Shooter:
    """Newton's method on all stages at once. It uses up the linearization, which must be updated afterwards."""

    def __init__(self, linearization: StageLinearization) -> None:
        self._linearization = linearization
        self._stage = linearization.stage
        self._everything = (np.arange(self._stage.size), np.arange(self._stage.equations.numel()))

    @functools.cached_property
    def _single(self) -> StageLinearization:
        return StageLinearization(self._stage, 1)

    def complete(self, plan: Floats, parameters: Floats) -> Floats | Failure:
        """The plan with the variables of the stage's `Integration` solved for."""
        integration = self._stage.integration
        if integration is None:
            return plan
        if integration.chained:
            return self.simulate(plan, parameters, plan[0, : self._stage.state_size])
        if integration.integrator is not None:
            return self._integrate(plan, parameters)
        return _newton(self._linearization, plan, parameters, integration.variables, integration.equations)

    def _integrate(self, plan: Floats, parameters: Floats) -> Floats | Failure:
        integration = self._stage.integration
        plan = plan.copy()
        assert integration is not None and integration.integrator is not None
        plan[:, integration.variables] = integration.integrator(plan, parameters)
        return plan if np.isfinite(plan).all() else _NOT_INTEGRATED

    def solve_each(self, plan: Floats, parameters: Floats) -> Floats | Failure:
        """The plan with all internal variables solved for, each stage from its own entering state."""
        return _newton(self._linearization, plan, parameters, *self._everything)

    def simulate(self, plan: Floats, parameters: Floats, state: Floats) -> Floats | Failure:
        """The plan that follows from `state` and the controls of `plan`."""
        stage = self._stage
        adaptive = stage.integration is not None and stage.integration.chained and stage.integration.integrator
        if not adaptive:
            result = _newton(self._linearization, plan, parameters, *self._everything, state)
            if not isinstance(result, Failure):
                return result
        # One stage after the other is slower, but needs no guess of the later ones.
        plan = plan.copy()
        for k, parent in enumerate(self._linearization.factors.parent.tolist()):
            if parent >= 0:
                plan[k, stage.controls.stop :] = plan[parent, stage.controls.stop :]
            plan[k, : stage.state_size] = state if parent < 0 else plan[parent, stage.exit]
            single = (plan[k : k + 1], parameters[k : k + 1])
            result = self._integrate(*single) if adaptive else _newton(self._single, *single, *self._everything)
            if isinstance(result, Failure):
                return result._replace(stage=k)
            plan[k] = result[0]
        return plan


def _newton(
    linearization: StageLinearization,
    plan: Floats,
    parameters: Floats,
    variables: Indices,
    equations: Indices,
    state: Floats | None = None,
) -> Floats | Failure:
    """Solve `equations` for `variables`; the other equations must not pull them."""
    others = np.setdiff1d(np.arange(linearization.stage.equations.numel()), equations, assume_unique=True)
    plan = plan.copy()

    def step_at(values: Floats) -> Floats | Failure:
        plan[:, variables] = values
        if (failure := linearization.update(plan, parameters, others)) is not None:
            return failure
        return linearization.newton_step(None if state is None else state - plan[0, : state.size])[:, variables]

    result = solve_stages(step_at, plan[:, variables], NEWTON, lambda values: 1 + np.abs(values))
    if result.failure is not None:
        return _NOT_INTEGRATED if result.steps else result.failure
    plan[:, variables] = result.point
    return plan
