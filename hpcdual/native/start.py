"""Starting Numba ahead of its first use."""

from numba.core.registry import cpu_target


def start_compiler() -> None:
    """It takes a third of a second, which a rank that would only wait can spend early."""
    cpu_target.target_context.refresh()
