"""How the C++ kernels are built, loaded and called, and the vector types that they share."""
