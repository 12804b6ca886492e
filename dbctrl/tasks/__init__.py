"""Control problems, and the files that describe them."""
