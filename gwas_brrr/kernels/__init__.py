"""Compiling numerical kernels with Numba, and the SIMD types that they use."""
