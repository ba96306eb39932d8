"""All that numba sees: a model's arrays, and the kernels that are compiled around it."""
