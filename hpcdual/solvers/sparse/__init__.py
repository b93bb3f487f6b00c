"""A multifrontal sparse Cholesky factorisation whose subtrees go to different ranks."""
