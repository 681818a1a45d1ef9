"""A recipe for each paper."""
