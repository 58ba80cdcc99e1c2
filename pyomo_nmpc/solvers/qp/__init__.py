"""The quadratic program (QP) of a linearized horizon: its cost, its reduction and its limits."""
