"""A link whose frames are 5G slots."""
