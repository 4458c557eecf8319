"""From what users hold to columns. `readers.py` picks the reader for each type."""
