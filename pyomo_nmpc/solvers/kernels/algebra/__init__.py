"""Linear algebra: the stages' sparse LU, its pivot order, sweeps through the factors, and the QP's dense steps."""
