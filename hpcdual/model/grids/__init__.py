"""A model on a regular grid, tile by tile."""
