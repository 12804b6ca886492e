"""The files that dbctrl reads and writes."""
