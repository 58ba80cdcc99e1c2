"""What a run's table says: its variables by their roles, its events, its summary, its verdict and its plots."""
