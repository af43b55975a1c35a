"""Tuning a net one period of readings at a time, and the controllers that close the loop around it."""
