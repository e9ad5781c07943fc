"""Aggregation multigrid with K-cycles, after Notay 2010 and 2012, and Notay and Napov 2015."""
