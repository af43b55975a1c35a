"""The guard: it watches the bench while power flows, and brings it back to zero on every way out."""
