"""Rebuilds the path weight's network: `make train`. See docs/path-weight.md."""
