"""What a correction means for each customer: voltages, room for PV, and fault current."""
