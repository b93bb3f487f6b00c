"""The blocks of the `aca` operator: their approximation, recompression and storage."""
