"""The kinds of measurement, one a file: what a sample is, and what it does to the state."""
