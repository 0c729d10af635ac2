"""Work out what a solution means: its run, its law, its baselines and its closed loop."""
