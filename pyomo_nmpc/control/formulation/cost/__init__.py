"""Costs as residuals, terms and soft rows of the staged problem."""
