"""Explore state spaces: evaluate rules on packed states, and number the states found.

Nothing here solves a problem.
"""
