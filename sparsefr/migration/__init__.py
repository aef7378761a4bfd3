"""Folders of earlier formats, made to look like today's. No other part knows of those formats."""
