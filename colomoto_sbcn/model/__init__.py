"""Rules, networks, actions, states and problems, as plain records."""
