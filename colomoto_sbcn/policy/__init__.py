"""Represent policies, read them from treatments, fit rules to them, and close their loops."""
