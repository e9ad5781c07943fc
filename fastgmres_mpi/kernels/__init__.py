"""A released import path. The kernels live in `native`."""
