"""The built-in policies, and the wiring between them and a step."""
