"""Prepared signals on disk, and several corpora as one dataset."""
