"""Simulate random runs of a closed loop whose state space is too large to explore."""
