"""The questions that follow a solve."""
