"""What the methods share: the kernel decorator, BLAS and solvers."""
