"""The algebra of Kalman filters, which the moving window uses too."""
