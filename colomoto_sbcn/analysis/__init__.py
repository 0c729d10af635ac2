"""Work out what a solution means: its run, law, baselines, closed loop, graphs and screen rows."""
