"""Our preconditioners. Each has the interface of `base`, and may contain others."""
