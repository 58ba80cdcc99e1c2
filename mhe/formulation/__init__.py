"""What every estimator is told: the unknowns, the sensors, the noise and the limits."""
