"""What every layer needs: errors, checks, limits on input, the machine and progress bars."""
