"""Starter files that `pestpp-surrogate init` copies beside a control file."""
