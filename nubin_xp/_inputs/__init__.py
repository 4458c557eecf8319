"""The one door for all input: what users hold becomes columns, or is refused. See `readers.py`."""
