"""From schedules to the numbers that each node of a horizon needs."""
