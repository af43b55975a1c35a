"""What the readings should be: the circuit, its injections, its meters and its unknowns."""
