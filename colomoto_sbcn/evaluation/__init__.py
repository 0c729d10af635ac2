"""Answer the question "what does this policy cost?", exactly or by simulation."""
