"""The feedback phase: from a state to the QP's step, and the test of that step."""
