"""The finite-difference wave solver and the operators built on it."""
