"""NumPy's functions, with their signatures and conventions, over the same operations as Bins."""
