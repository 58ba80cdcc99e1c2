"""Numerics that know nothing of control or of Pyomo."""

from pyomo_nmpc.solvers.plugins import make_plugins_loadable

make_plugins_loadable()
