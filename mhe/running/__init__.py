"""An estimator from sample to sample: its phases, the filters' recursion, and its checkpoint."""
