"""Pure fluids from their Helmholtz energy, as expressions with exact derivatives. Units are kPa, K, kJ and kg."""
