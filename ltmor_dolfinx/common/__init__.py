"""What every layer uses: checks of arguments, files, progress, threads (private)."""
