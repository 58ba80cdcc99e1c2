"""What stands in for the binaries of PyNumero and IDAES."""
