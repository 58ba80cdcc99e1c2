"""A controller from sample to sample: its progress, its plans, its fallbacks and its checkpoint."""
