"""A bench that shares no code with `lab_interface` or pymodbus. Runs are judged from its side."""
