"""All that differs between array libraries. Code elsewhere asks what a library can do."""
