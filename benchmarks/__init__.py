"""Speed and memory against other mixed-model software. See `make bench`."""
