"""Works out the decisions of rounds that were stored without them, in formats 1 to 3.

These are the rules of those releases, with their own likelihood, and they must never change. They
take arrays and stored trees, and call nothing in the method. The result is a decision of format 4.
"""
