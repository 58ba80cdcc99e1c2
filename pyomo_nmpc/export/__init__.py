"""A controller as C: generated `tables`, its `interface` in three languages, and the hand-written `runtime`."""
