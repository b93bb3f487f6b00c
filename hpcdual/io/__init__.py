"""Files: tables, meshes, and the pieces that a job stores."""
