"""The numerical methods for a staged problem. Each returns a status and an iterate, and decides nothing."""
