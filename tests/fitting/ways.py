"""Makes small samples take the ways of large ones."""

from ..support.internals import quantiles, samples, selection

WAYS = ["table", "sorted", "selected", "refined"]


def take_way(way, monkeypatch):
    if way != "table":
        monkeypatch.setattr(quantiles, "MAX_SORTED_ROWS", -1)
    if way in ("selected", "refined"):
        max_collected = 10**9 if way == "selected" else 24

        def choose_sizes(n_bins, n_features, n_rows):
            return selection.SelectionSizes(2 if n_rows < 100 else 8, 5, max_collected)

        monkeypatch.setattr(selection, "choose_sizes", choose_sizes)
        monkeypatch.setattr(samples, "BLOCK_SIZE", 150)
        monkeypatch.setattr(samples, "_WEIGHTED_BLOCK_SIZE", 150)
        monkeypatch.setattr(samples, "JOINED_VALUES", 60)
        monkeypatch.setattr(samples, "_JOINED_ROWS", 20)


def tied_sample(rng):
    pool = rng.normal(size=rng.integers(1, 120)).round(2)
    shares = rng.lognormal(0, rng.uniform(0, 3), pool.size)
    return rng.choice(pool, rng.integers(1, 300), p=shares / shares.sum())
