"""Independent pieces of work, on processes, an executor or a cluster."""

from pyomo_nmpc.campaign.dispatch import Work, check_executor, dispatch

__all__ = ["Work", "check_executor", "dispatch"]
