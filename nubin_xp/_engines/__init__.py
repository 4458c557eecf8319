"""Four ways to find slots. Engines hold no policy: `_calls/routes.py` chooses between them."""
