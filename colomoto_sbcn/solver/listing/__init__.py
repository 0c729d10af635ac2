"""From bits and gates to numbered states and their edges. Nothing here solves them."""
