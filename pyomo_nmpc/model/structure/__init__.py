"""Whether the equations determine the unknowns, and the reduction of a high index."""
