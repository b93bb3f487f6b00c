"""Choosing the kernel's parameters and λ by maximum likelihood."""
