"""The experiments behind the docs. Each lists in PARTS its functions of the number of trials."""
