"""A model's components, grouped over time and read into the equations of one time."""
