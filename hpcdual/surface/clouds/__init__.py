"""From the raw points of a scan to oriented points on its surface."""
