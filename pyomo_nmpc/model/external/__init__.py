"""Pyomo's external functions: formulas for those of IDAES and of users, in the place of compiled libraries."""
