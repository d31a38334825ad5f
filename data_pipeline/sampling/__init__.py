"""From a dataset to batches: tasks, splits, tf.data and TFDS."""
