"""Solve a weighted graph: the least mean cycle from every state, and the best transient."""
