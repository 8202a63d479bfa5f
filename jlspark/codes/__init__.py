"""Rows as bytes, and searching them."""
