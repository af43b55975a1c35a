"""From series in a meter's terms to the standard table: units, signs and places."""
