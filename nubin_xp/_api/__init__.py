"""The public classes and drop-ins. They only translate their arguments into jobs."""
