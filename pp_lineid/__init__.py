"""Find the real line impedances of a pandapower net from meter readings."""

from pp_lineid.errors import LineIdError

__all__ = ["LineIdError"]
