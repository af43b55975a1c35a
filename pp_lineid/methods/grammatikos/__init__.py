"""Grammatikos' power mismatches, solved by `newton` or `trr`."""
