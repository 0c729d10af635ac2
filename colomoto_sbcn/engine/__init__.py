"""Arrays in, arrays out. Nothing here knows a node name, a file or another tool."""
