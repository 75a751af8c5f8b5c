"""The slow twin of each kernel: the same name and arguments, in dense NumPy that reads like the paper.

Internal, like the kernels. Nothing here imports a kernel.
"""
