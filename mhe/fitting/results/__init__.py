"""What a fit says: values, their uncertainty, the comparison with data, and its report."""
