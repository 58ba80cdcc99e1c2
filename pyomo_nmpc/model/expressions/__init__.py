"""Pyomo's expressions as a graph in which equal subexpressions are one node."""
