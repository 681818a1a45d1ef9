"""The methods of `jimg image`.

Each module has `Options`, the `FILES` that it writes besides every method's, `run` and `figures`.
"""
