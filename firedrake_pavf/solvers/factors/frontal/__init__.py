"""A sparse LU for one rank, laid out so that its triangular solves read little memory."""
