"""Voltage errors of the record and of the estimate."""


class Validation: ...
