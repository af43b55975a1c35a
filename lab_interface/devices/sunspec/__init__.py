"""Inverters that are driven through SunSpec models."""
