"""Compiled CPU twins of the hot paths, with their adjoints. Nothing here is public.

Kernels take C-contiguous float64 arrays, allocate nothing and never raise: a breakdown shows as
NaN. The adjoint of ``x`` is called ``x_bar``.
"""
