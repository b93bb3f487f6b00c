"""The experiments of the paper: each measures one case of a sweep."""
