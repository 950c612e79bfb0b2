"""Keeps the samples: first in the state, in the commit that takes them, and then in closed Parquet files."""
