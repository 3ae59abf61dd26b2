"""One run of the model: its folder, its input and output files, and its processes."""
