"""Search for the best schedule: by branch and bound over explored states, or by simulation."""
