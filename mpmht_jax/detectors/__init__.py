"""MIMO detectors, all with the call of `detection.Detector`. Begin with `algorithm1.py`."""
