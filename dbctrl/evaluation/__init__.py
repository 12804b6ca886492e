"""Scores, baselines and their tuning, and comparisons."""
