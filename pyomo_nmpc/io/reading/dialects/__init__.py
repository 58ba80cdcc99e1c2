"""Kinds of file whose rows are first rewritten into a table with a header and a column of times."""
