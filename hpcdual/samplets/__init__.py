"""Samplets: a multiresolution basis in which kernel matrices are nearly sparse, and its direct solver."""
