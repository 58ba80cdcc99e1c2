"""Studies of IDAES's units on its equations of state."""
