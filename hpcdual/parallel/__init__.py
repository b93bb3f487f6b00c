"""Ranks, threads and the messages between them. Only this package imports mpi4py."""
