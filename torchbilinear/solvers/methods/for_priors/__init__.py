"""Methods that need a prior, and apply it themselves."""
