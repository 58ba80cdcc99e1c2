"""The sizes and tables from which the C runtime learns a model, a horizon and a filter."""
