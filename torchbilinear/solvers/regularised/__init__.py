"""`solve` under priors: its attempts, the choice of weights and counts, and its verdict."""
