"""Models by the name that recipes give them."""

import pkgutil
from collections.abc import Callable
from typing import TypeVar

from jaxsz.models.base import Model

ModelClass = TypeVar("ModelClass", bound=type[Model])

# Import paths, so that running one model does not pay for importing all of them.
_MODELS: dict[str, str | type[Model]] = {
    "cestsenet": "jaxsz.models.cestsenet:CEstSENet",
    "crossmodal": "jaxsz.models.crossmodal:CrossModal",
    "detector": "jaxsz.models.detector:Detector",
    "dsmn": "jaxsz.models.dsmn:DSMN",
    "eegnet": "jaxsz.models.eegnet:EEGNet",
    "eegwavenet": "jaxsz.models.eegwavenet:EEGWaveNet",
    "hdn": "jaxsz.models.hdn:HDN",
    "multiview": "jaxsz.models.multiview:MultiView",
    "segmenter": "jaxsz.models.segmenter:Segmenter",
    "stft-cnn": "jaxsz.models.stft_cnn:StftCNN",
}


def register_model(name: str) -> Callable[[ModelClass], ModelClass]:
    """A class decorator that lets recipes select a `Model` with `model.name = name`."""

    def register(model: ModelClass) -> ModelClass:
        if isinstance(_MODELS.get(name), str):
            raise ValueError(f"{name!r} is a built-in model; choose another name")
        _MODELS[name] = model
        return model

    return register


def model_names() -> list[str]:
    return sorted(_MODELS)


def model_class(name: str) -> type[Model]:
    found = _MODELS[name]
    return pkgutil.resolve_name(found) if isinstance(found, str) else found
