"""Find short policies by a genetic search, which ranks them by rough simulation."""
