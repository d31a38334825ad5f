"""The segmenter's study: `python -m experiments.segmenter --help`."""
