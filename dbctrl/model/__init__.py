"""Operators, states, systems and the checks on them."""
