"""C for the form compiler's kernels, in a tenth of the time that PyOP2 takes to generate it.

A step needs a dozen forms, and for each PyOP2 has loopy schedule and check loops whose order the
form compiler has already fixed, and has the C compiler read all of PETSc's headers. What these
modules do not recognise raises `NotImplementedError`, and is left to PyOP2.
"""
