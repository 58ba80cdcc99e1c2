"""This package beside acados, fatrop, do-mpc and drto: `python -m benchmarks.peers`."""
