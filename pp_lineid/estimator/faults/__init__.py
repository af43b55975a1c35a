"""What is wrong beyond the impedances."""
