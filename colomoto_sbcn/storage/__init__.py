"""Store problems and controllers as versioned JSON, which docs/formats.md describes."""
