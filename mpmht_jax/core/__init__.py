"""What all packages stand on: parts, their names and options, stored files, devices and hosts."""
