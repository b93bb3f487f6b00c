"""Sparse approximations of the inverse kernel matrix, column by column from small local systems."""
