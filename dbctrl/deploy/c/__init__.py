"""A step as C source, with its header and its check."""
