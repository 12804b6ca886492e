"""Scores, baselines, comparisons and reports."""
