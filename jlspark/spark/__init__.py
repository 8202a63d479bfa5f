"""The algorithms on DataFrames."""
