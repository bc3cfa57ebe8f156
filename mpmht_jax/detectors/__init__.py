"""MIMO detectors by family, all with the call of `detection.Detector`."""
