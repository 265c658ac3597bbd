"""Problems that are not convex, each as a search over convex ones that the loop solves."""
