"""Rules that compute with time. Pyomo has put numbers in its place, so they are called again."""
