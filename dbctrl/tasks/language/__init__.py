"""Task files: their syntax, expressions and keys. Free of torch."""
