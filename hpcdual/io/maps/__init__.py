"""Grids for other programs: GeoTIFF and NetCDF, which all ranks compress and write side by side."""
