"""Numbers and labels from arrays, lists and data frames. Neither pandas nor polars is imported."""
