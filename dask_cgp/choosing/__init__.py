"""All that a fit chooses by itself: one file for each choice, and `steps.py` for their order."""
