"""Solves a listing in which chance decides the rest of each step."""
