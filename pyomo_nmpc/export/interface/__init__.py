"""What a user's program sees: names, the C header, and the C++ and Fortran that follow from that."""
