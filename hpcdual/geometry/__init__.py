"""Points, cluster trees, neighbours and grids."""
