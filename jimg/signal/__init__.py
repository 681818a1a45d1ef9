"""Trace and image processing that knows nothing of migration."""
