"""A model in CGMES files: its documents, and the net that they describe."""
