"""What a solution means: its run, law, closed loop and baselines."""
