"""Turn labelled data into a clean (step, node) panel, and that into a lagged problem."""
