"""A model's equations, evaluated from a tape: at given points, over a time step, or near a linearization."""
