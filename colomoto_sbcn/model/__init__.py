"""Define rules, networks, actions, states and problems as plain records."""
