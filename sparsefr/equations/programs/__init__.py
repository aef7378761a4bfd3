"""A rule's step as a list of operations on whole fields, which both back ends carry out."""
