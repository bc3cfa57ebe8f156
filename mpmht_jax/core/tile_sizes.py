"""The sizes of the pieces in which links and detectors go through their work."""

from ldpc.runtime.layout import Sizes


class Work:
    """The kinds of steps, each with its sizes on a CPU and what it counts."""

    LINK = Sizes(16, 256, 2**25, 2**28)
    """Frames."""
    CALL = Sizes(128, 1024, 2**28, 2**30)
    """Frames between two looks at the stop rules and Ctrl-C."""
    RECORDING = Sizes(1, 2**30, 2**27)
    """Recorded numbers that stay on the device."""
    GRADIENT = Sizes(32, 32, ceiling=2**29)
    """Frames, with all that their gradient keeps."""
    PASS = Sizes(16, 16, ceiling=2**26)
    """Unfinished frames that take another pass together."""
    RETRANSMISSION = Sizes(4, 16, 2**23, 2**26)
    """Frames that are sent again together."""

    TURBO = Sizes(128, 128)
    """Codewords."""

    DETECTOR = Sizes(256, 256)
    """Vectors."""
    # 64 is the shortest last axis that XLA vectorises well.
    LIST = Sizes(64, 64)
    """Vectors, each with a list of candidates."""
    LIST_STEP = Sizes(16, 16)
    """Candidates that a loop over a list takes in one step."""
    EP = Sizes(128, 256, 2**21)
    """Vectors, each with a matrix to invert."""
    K_BEST = Sizes(1, 64, 2**25)
    """Vectors, each with the children of its paths."""
    SPHERE = Sizes(4096, 4096)
    """Vectors that wait for a lane of the sphere decoder."""
    SPHERE_LANES = Sizes(128, 128)
    """Searches that run side by side."""
    EXHAUSTIVE = Sizes(128, 128)
    """Vectors, whose scores are built for fewer at a time."""
    SCORES = Sizes(2**18, 2**18)
    """Scores of an exhaustive search."""
    LATTICE = Sizes(1, 64, 2**27)
    """Bases, which are reduced until the slowest is done."""
    SWITCHING = Sizes(256, 256)
    """Vectors that go to one of two detectors together."""
    CONDITION = Sizes(128, 128)
    """Channels whose condition number is wanted."""
