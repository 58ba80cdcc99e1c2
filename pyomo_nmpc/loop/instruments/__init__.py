"""What stands between a simulated plant and its controller."""
