"""Tables as functions: of time, and of one or two variables."""
