"""Explore, solve and simulate models that are given as arrays.

Nothing here knows a node name, a file or another tool.
"""
