"""Other tools' objects and readers, and downloads: one module a tool."""
