"""Random runs of a closed loop, for those too large to list."""
