"""Each paper's figures beside ours. `python -m tests.papers` prints the table and draws the figures."""
