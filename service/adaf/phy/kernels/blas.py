"""BLAS and LAPACK for kernels."""
