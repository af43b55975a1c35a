"""A large grid, taken zone by zone."""
