"""Meters and load emulators behind Modbus links. A register map is a profile, not a subclass."""
