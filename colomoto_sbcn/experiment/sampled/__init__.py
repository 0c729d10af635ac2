"""Hold cells as random runs, which gives figures with a standard error."""
