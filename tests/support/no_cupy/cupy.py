"""With this folder first on the path, CuPy is as good as not installed."""

raise ModuleNotFoundError("No module named 'cupy'", name="cupy")
