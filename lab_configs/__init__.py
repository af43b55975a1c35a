"""The shipped campaign configs, and the device profiles in `profiles`. This package holds data only."""
