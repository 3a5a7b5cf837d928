"""Our stopping rules, and the sequential tests and intervals that run beside them."""
