"""The `sparsefr` command."""
