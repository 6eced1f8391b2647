"""What a fit found, in plain sentences and pictures on the response's scale."""
