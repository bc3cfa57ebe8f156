"""The links whose frames differ from those of release 0.1, whose runs they cannot extend."""

from mpmht_jax.link.link import Link


def corrections(link: Link) -> list[str]:
    """What has been corrected in the frames of `link`."""
    return []
