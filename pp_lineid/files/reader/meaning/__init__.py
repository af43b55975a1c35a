"""From cells to series: what the headers, labels and times say."""
