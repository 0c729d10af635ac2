"""The versioned JSON that is written and read back. docs/formats.md describes it."""
