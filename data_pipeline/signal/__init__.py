"""From a recording to what a model reads: montage, filters, windows."""
