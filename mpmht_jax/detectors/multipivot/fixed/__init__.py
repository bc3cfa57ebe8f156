"""Algorithm 1 in saturating integers. docs/reference/integer-detector.md states every rule."""
