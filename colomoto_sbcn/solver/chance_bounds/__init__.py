"""A law and proved bounds under chance, without a list of the reachable states."""
