"""The best law that reads only some nodes."""
