"""The steps behind `read_measurements`.

sources ─► cells ─► shapes ─► registers ─► channels ─► standard
 files     header    series    units, netting   places      the table
"""
