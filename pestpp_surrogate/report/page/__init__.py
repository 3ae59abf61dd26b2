"""The page: one file that holds the results, a plotting library and our scripts."""
