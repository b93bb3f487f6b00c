"""A multifrontal sparse Cholesky factorisation. Ranks take whole subtrees, and share the fronts above."""
