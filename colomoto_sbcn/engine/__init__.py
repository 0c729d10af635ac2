"""Graph algorithms over arrays. Nothing here knows a node name, a file or another tool."""
