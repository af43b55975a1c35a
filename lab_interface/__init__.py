"""Lab campaigns over Modbus."""
