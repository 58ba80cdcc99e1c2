"""Why an equation may not use another time than its own, and what to write in its place."""

from collections.abc import Collection

from pyomo_nmpc.model.expressions.translation import OtherTime


def other_time(member: str, name: str, lag: float, outside: Collection[str], *, at_first: bool) -> OtherTime:
    """`member` is `name`, `lag` before the expression's own time. `outside` are the inputs and disturbances."""
    cause = f"it uses '{member}', at another time than its own"
    if lag < 0:
        return OtherTime(f"{cause}. Write a change over time with a DerivativeVar")
    initial = f"If the initial value is meant, fix '{member}'. If it is a lag, " if at_first else "If it is a lag, "
    return OtherTime(f"{cause}. {initial}{lag_remedy(name, f'{lag:.6g}', outside)}")


def lag_remedy(name: str, lag: str, outside: Collection[str]) -> str:
    delays = f"give System delays={{'{name}': {lag}}}"
    if name in outside:
        return (
            f"write '{name}' at the equation's own time, and {delays}. To limit or weigh an input's change, use "
            "RateLimit or move_weights"
        )
    return (
        f"and '{name}' is an input, a disturbance or a late measurement, leave the lag out, and {delays}. Write a lag "
        "within the plant, as a recycle has, as a chain of first-order lags; and a change over time with a "
        "DerivativeVar"
    )
