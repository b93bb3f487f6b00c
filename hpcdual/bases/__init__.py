"""Dual pairs of bases of the span of the kernel translates, and how good sparse ones are."""
