"""The read step: turns what users hold into columns. `readers.py` picks each type's reader."""
