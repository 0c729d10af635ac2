"""Exact answers for a controller that plays against an adversary, or against nobody."""
