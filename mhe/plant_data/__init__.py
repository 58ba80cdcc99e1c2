"""Judging the values that come from a plant."""
