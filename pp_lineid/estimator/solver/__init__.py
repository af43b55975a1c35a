"""The most probable unknowns under a given noise and prior."""
