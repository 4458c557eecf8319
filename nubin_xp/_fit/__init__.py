"""Edges from data: exact quantiles with no sort of the sample, and even edges for histograms."""
