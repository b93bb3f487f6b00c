"""Benchmarks. Every side of a comparison runs in a process of its own, one after the other."""
