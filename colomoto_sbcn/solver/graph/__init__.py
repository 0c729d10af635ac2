"""Solves a listing in which nobody but the controller decides, and replays the answer."""
