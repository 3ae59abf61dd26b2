"""PANTHER, the protocol between a PEST++ master and its agents, as of PEST++ 5.2.23.

It has no authentication. Nothing that a peer sends is run, unpickled or used as a path.
"""
