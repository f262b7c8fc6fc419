"""HTML pages and workbooks. It draws, and computes nothing."""
