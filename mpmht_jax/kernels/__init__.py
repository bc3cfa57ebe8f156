"""C++ kernels for the CPU: the random draws and the multi-pivot detectors."""
