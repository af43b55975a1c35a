"""What goes back to the operator: the changed values, work orders and corrected CGMES files."""
