"""Implicit surfaces: from a scan to signed distances, and from a fitted function to meshes."""
