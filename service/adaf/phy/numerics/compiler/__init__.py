"""Numba's compiler, less the work that kernels do not need. It keeps a first start short.

Numba takes every value through memory, in dozens of instructions which Python must build and LLVM must then
remove. `registers`, `arrays` and `expressions` write short code for what kernels do most, and leave all else
to Numba. One result differs: a complex division by zero gives NaN or infinity, where Numba's raises.
"""
