"""What both packages run on: argument checks, back ends and the kernels' machinery."""
