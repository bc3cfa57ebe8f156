"""C++ kernels for the CPU: their shared plumbing, and the decoder's kernel."""
