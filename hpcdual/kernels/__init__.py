"""Radial kernels: `families` for users, `profile` and `loops` for the methods."""
