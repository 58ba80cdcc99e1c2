"""What `optimize` does for a problem over time: its discretization, its scales and its starts."""
