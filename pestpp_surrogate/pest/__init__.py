"""PEST's files, in and out, with the meaning that pestpp-ies gives them."""
