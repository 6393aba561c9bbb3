"""The experiments of Mei and Moura's paper."""
