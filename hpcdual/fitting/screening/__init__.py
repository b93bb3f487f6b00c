"""Rows that would mislead a fit: stray sites, copies and spikes."""


def treatment(is_dropped: bool) -> str:
    """For a warning: what becomes of such rows, and how to change that."""
    if is_dropped:
        return "left out; `outliers: keep` fits them"
    return "fitted as given; correct them, or set `outliers: drop`"
