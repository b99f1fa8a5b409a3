"""Comparisons: engine against engine, and runs against the theory."""
