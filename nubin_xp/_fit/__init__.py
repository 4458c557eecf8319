"""Fits edges to data: exact quantiles, k-means, and the even edges of histograms."""
