"""From a problem as it was written to one that the loop knows, and from its outcome back."""
