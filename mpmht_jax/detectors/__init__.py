"""MIMO detectors, one per file, all with the call of `result.Detector`."""
