"""Periods of small systems, written down as programs that one kernel runs."""
