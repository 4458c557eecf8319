"""Lines up the arguments of a call by their labels, shapes and units, or refuses them."""
