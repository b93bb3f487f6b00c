"""The public Python functions and classes. `hpcdual` exports them, and only they are stable."""
