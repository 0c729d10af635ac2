"""From a file or a text to a model or a problem: one module a format."""
