"""The filter policy's prediction and law."""
