"""NumPy, HDF5 and MATLAB files, which hold both channels and parity-check matrices."""
