"""Reads the user's MODFLOW 6 model, with what each parameter does to it, as a flow model."""


class Unreadable(Exception):
    """The message completes "No guide: ...". It stops no job."""
