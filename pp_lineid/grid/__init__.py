"""The net as arrays, and what is stored in it."""
