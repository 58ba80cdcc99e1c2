"""What users write, as a staged problem."""
