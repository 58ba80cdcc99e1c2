"""CasADi's expressions, evaluated on NumPy arrays: one point at a time, or many on a tape."""
