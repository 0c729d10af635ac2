"""Search for a policy and for proved bounds, where the states are too many to explore."""
