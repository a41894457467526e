"""Controllers online: their laws, their kernels and simulation."""
