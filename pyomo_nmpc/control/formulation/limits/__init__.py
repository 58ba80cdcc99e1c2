"""The constraints of a controller: what is declared, its rows in a stage, and its values over a horizon."""
