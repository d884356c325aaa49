"""A compiled solver for batches of sparse cone programs on a CPU.

It minimises ½xᵀPx + qᵀx subject to Ax + s = b with s in a product of cones. An interior-point method gets near the
solution, Newton's method on the optimality conditions makes it exact, and the same linear system gives the derivative.
Each of these stages is one compiled call, which works on four samples at a time.

Only `solve` is for use from outside, and importing it needs the `fast` extra.
"""
