"""The algorithm: spin-up, pilot, two passes and the small problem. No files, no flags."""
