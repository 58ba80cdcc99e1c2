"""The live page: what it shows, and the process that serves it."""
