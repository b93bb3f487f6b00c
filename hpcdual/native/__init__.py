"""What compiled loops stand on: the compile cache, vector registers, BLAS and LAPACK."""
