"""The moving window of `MHE`: its samples, its staged problem and its smoother."""
