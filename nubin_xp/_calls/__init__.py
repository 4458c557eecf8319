"""From arguments to results: what the user holds -> columns -> job -> route -> engine -> result."""
