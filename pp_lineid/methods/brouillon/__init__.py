"""Brouillon's regressions, `ols` and `tls`."""
