"""The loop, and what surrounds it: options, set-up, and the published answer."""
