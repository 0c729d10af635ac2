"""A problem as bits and gates, and the ways to make it smaller."""
