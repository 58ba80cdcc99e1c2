"""What kernels are written with: the decorators, the cache on disk, records of arrays, and vectors of eight doubles."""
