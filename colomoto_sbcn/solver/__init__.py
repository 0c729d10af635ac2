"""From a problem to a checked controller: reduction, and the methods that drive the engine."""
