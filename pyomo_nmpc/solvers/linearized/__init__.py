"""The stages of a horizon, linearized and factored together, and what that serves directly."""
