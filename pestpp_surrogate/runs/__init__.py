"""From parameter rows to output rows: one run, where runs happen, and the store that keeps them."""
