"""Points at which the equations hold: the initial one, and steady states."""
