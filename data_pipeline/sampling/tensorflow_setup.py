"""Imports TensorFlow for input pipelines alone: quiet, offline and blind to accelerators."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

from data_pipeline.errors import InputError

_LOG_LEVEL = "TF_CPP_MIN_LOG_LEVEL"
_JAX_LOG_LEVEL = "1"  # What importing JAX sets. It lets TensorFlow report every absent GPU driver.
_KERAS_HOOK = "keras.src.optimizers"


@contextmanager
def _without_keras() -> Iterator[None]:
    """TensorFlow spends half of its import on Keras, if it can. `tf.keras` still loads on use."""
    blocked = sys.modules.setdefault(_KERAS_HOOK, None) is None  # type: ignore[arg-type]
    try:
        yield
    finally:
        if blocked:
            del sys.modules[_KERAS_HOOK]


@cache
def tensorflow() -> Any:
    """The `tensorflow` module."""
    if os.environ.get(_LOG_LEVEL, _JAX_LOG_LEVEL) == _JAX_LOG_LEVEL:
        os.environ[_LOG_LEVEL] = "3"
    os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")  # It announces itself at any log level.
    os.environ.setdefault("NO_GCE_CHECK", "true")
    with _without_keras():
        import tensorflow as tf

    # Emptying CUDA_VISIBLE_DEVICES would blind JAX too. A caller who has already put TensorFlow
    # to work keeps their own choice.
    with suppress(RuntimeError):
        tf.config.set_visible_devices([], "GPU")
    return tf


@cache
def tensorflow_datasets() -> Any:
    """The `tensorflow_datasets` module, kept from looking for datasets in the cloud."""
    tensorflow()
    import tensorflow_datasets as tfds
    from tensorflow_datasets.core.utils import gcs_utils

    if not hasattr(tfds, "features"):  # It logs a failure of its own import, and goes on.
        raise InputError(
            "tensorflow_datasets could not be imported, for the reason above. With protobuf 5, as "
            "on some Colab runtimes, run: pip install 'tensorflow-metadata<1.21'"
        )
    gcs_utils._is_gcs_disabled = True
    return tfds
