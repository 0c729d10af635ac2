"""Hold cells as a vector over explored states, which gives figures with a proved error."""
