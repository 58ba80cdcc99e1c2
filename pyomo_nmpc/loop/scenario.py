"""What happens to a plant during a run."""

from collections.abc import Iterable
from dataclasses import dataclass

from pyomo_nmpc import checks
from pyomo_nmpc.model.vocabulary import ByName, Key


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Scenario:
    """Schedules and noise. A schedule is a number, a mapping or Series from time to value, one value per
    sample, or a function of time. It is read at each sample, and held until the next.

    Args:
        setpoints: Schedules for variables that the controller tracks.
        disturbances: Schedules for the plant's disturbances.
        parameters: Schedules for the plant's parameters; the controller's model keeps its own values.
        measured: The disturbances that the controller and the estimator are told. Others they must estimate.
        preview: Whether the controller knows the future of the setpoints and of the measured disturbances.
        measurement_noise: Standard deviations of Gaussian noise on measurements; with no estimator, on the
            states that the controller gets.
        measurement_bias: Schedules for what is added to measurements: a drift, or outliers.
        measurement_gaps: The probability that a value is lost.
        measurement_period: The time between a sensor's values, if it is a multiple of the sample time.
        measurement_delay: The time that a value takes to arrive, with its time stamp.
        computing_delay: The time from each measurement until its move takes effect.
        time_per_second: Adds the real computing time to that delay: how much of the model's time passes in a
            second, such as 1 for a model in seconds, or 10 for a computer ten times slower. Feedback always counts;
            preparation only where it overruns the sample.
        process_noise: Standard deviations of Gaussian noise added to the plant's states after each sample.
        seed: The same seed gives the same noise.
    """

    setpoints: ByName | None = None
    disturbances: ByName | None = None
    parameters: ByName | None = None
    measured: Iterable[Key] = ()
    preview: bool = False
    measurement_noise: ByName | None = None
    measurement_bias: ByName | None = None
    measurement_gaps: ByName | None = None
    measurement_period: ByName | None = None
    measurement_delay: ByName | None = None
    computing_delay: float = 0.0
    time_per_second: float = 0.0
    process_noise: ByName | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        checks.count(self.seed, "seed", least=0)
        checks.instance(self.preview, bool, "preview", "True or False")
        checks.non_negative(self.computing_delay, "computing_delay")
        checks.non_negative(self.time_per_second, "time_per_second")
