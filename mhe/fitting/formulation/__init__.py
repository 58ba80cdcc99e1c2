"""What a fit is told, and that as a chain of stages."""
