"""The parts of the fast multipole method that products and evaluation share.

A cell's expansion is a set of weights on a few of its Chebyshev nodes, its skeleton. Far from the cell
they act like the sites inside it. The same nodes, transposed, carry the field that arrives from afar.
"""
