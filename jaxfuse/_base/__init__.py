"""What every room uses: checks on input, faults, small matrices and loops."""
