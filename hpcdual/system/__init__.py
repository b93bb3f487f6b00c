"""The linear system as the methods see it: its distributed sites, its options and its memory."""
