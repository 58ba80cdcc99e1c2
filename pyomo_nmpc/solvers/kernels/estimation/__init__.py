"""An estimator's linear steps: the correction by new readings, and the smoother."""
