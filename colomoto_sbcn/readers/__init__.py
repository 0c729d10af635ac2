"""Read models and problems from files and text, with one module for each format."""
