"""The column's constants, its mixture and its reduced models."""
