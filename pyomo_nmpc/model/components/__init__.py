"""A model's components: their families over time, their names, units and scales."""
