"""A case as a job needs it: read, checked, and turned into a prior, a problem and a simulator."""
