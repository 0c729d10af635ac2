"""Take cells through a treatment: as a vector over explored states, or as sampled runs."""
