"""Integration with error control, for the plant and for the filters' prediction."""
