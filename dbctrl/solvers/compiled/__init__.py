"""Compiled CPU code with its backward passes. Each kernel has a plain PyTorch twin."""
