"""Define the public functions and classes, which wrap the records of the private modules."""
