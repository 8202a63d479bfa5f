"""Least squares, k-means, products and row sketches."""
