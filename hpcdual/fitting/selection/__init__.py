"""Choosing the kernel and λ: by likelihood, and by predictions across gaps."""
