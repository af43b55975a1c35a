"""A simulated bench: real servers on 127.0.0.1, with pandapower's load flow behind the registers."""
