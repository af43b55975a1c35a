"""The steps behind `read_measurements`.

containers ─► meaning ─► conversion ─► the standard table
  cells        series      channels
"""
