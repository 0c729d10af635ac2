"""From a model or a result to a file: one module a format."""
