"""The default method. run.py tells its story. It sees arrays, never a net or a file."""
