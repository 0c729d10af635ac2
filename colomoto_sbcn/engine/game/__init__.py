"""Solve games exactly, in which the controller plays against an adversary or against nobody."""
