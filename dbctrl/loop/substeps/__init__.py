"""Choosing the substeps of a period."""
