"""Krylov solvers and spectral estimates. They see linear maps and an inner product, nothing else."""
