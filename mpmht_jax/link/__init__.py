"""The coded link as pure functions of a key: transmitter, channel and receivers."""
