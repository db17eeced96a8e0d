"""Stability constants of the full problem: coercivity, and rates of growth."""
