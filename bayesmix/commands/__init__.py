"""What the command line does. Results go to standard output, and all else to standard error."""
