"""Our controller's settings, as a contest names them."""

from dataclasses import dataclass

import pyomo_nmpc as nmpc

STRATEGIES = {
    "RTI": nmpc.RealTimeIteration(),
    "SQP": nmpc.SQP(),
    "IPOPT": nmpc.FullSolve(backend="embedded"),
    "advanced step": nmpc.AdvancedStep(),
    "default": None,
}


@dataclass(frozen=True, kw_only=True)
class Settings:
    strategy: str = "RTI"
    integrator: str = "radau"  # or legendre, both by collocation; or explicit, by shooting
    stages: int = 3
    steps: int = 1

    def controller(self, problem):
        if self.integrator == "explicit":
            transcription = nmpc.MultipleShooting(integrator=nmpc.RungeKutta(order=self.stages, steps=self.steps))
        else:
            transcription = nmpc.Collocation(scheme=self.integrator, points=self.stages, elements=self.steps)
        return problem.controller(STRATEGIES[self.strategy], transcription)

    def __str__(self):
        family = {"radau": "Radau", "legendre": "Gauss"}.get(self.integrator, self.integrator)
        return f"{family} {self.stages} x {self.steps}"
