"""The quantum filter inside a controller, and the controllers that run on it."""
