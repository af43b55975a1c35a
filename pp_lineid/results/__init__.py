"""The result of an estimate: its tables, its verdict, and how it is shown."""
