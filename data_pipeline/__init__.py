"""From EEG files to batches. Never imports JAX or `jaxsz`."""

from data_pipeline.aliases import keep_importable

keep_importable(
    __name__,
    files=("recording", "signals"),
    signal=("preprocess", "streaming", "windows"),
    corpora=("download", "inspection"),
    store=("dataset",),
    sampling=("batches", "splits", "tasks", "tfds"),
)
keep_importable(f"{__name__}.corpora", files=("table", "text"))
