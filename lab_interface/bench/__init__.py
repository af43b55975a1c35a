"""A simulated bench: real Modbus servers on 127.0.0.1, with pandapower's load flow behind the registers."""

from lab_interface.bench.server import Bench

__all__ = ["Bench"]
