"""What a receiver learns from the pilots of a slot: the channel, the noise and interference."""
