"""A controller as code that runs without dbctrl."""
