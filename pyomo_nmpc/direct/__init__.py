"""Pyomo's own route: a whole Pyomo model as one NLP, solved by IPOPT in this process."""

NAME = "nmpc.ipopt"
