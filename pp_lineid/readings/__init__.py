"""The standard table as arrays by step and channel, checked and screened."""
