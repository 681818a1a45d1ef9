"""Finding and removing what is not a reflection."""
