"""One file per algorithm, and the choice of their penalties."""
