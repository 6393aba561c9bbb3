"""What is done to the series before a fit: a class for each treatment, and one pipeline."""
