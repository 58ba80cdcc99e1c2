"""From the components of a model to the equations of one time."""
