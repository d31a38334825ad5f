"""Checks the DenseNet loader against DenseNet-121 of torchvision and of timm, which it needs.

    python experiments/densenet_check.py [--pretrained]

Each library builds its network and saves it. jaxsz loads that file, and the two must give the same
features. Without --pretrained the weights are random, with statistics taken from noise.
"""

import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import safetensors.torch
import timm
import torch
import torchvision

from jaxsz.layers.densenet import DenseNet
from jaxsz.layers.densenet_weights import import_densenet
from jaxsz.runs.weights import read_tensors

TOLERANCE = 1e-4


def main(pretrained: bool) -> None:
    torch.manual_seed(0)
    torch.set_grad_enabled(False)
    grey = torch.rand(2, 224, 224)
    settings = timm.get_pretrained_cfg("densenet121.tv_in1k")
    colour = torchvision.transforms.Normalize(settings.mean, settings.std)(
        grey[:, None].repeat(1, 3, 1, 1)
    )
    shapes = jax.eval_shape(DenseNet().init, jax.random.key(0), grey.numpy())
    forward = jax.jit(DenseNet().apply)
    networks = {
        torchvision: torchvision.models.densenet121(weights="DEFAULT" if pretrained else None),
        timm: timm.create_model("densenet121.tv_in1k", pretrained=pretrained),
    }
    for library, network in networks.items():
        if not pretrained:
            _randomise_norms(network, colour)
        with tempfile.TemporaryDirectory() as folder:
            safetensors.torch.save_model(network, file := f"{folder}/model.safetensors")
            ours = forward(import_densenet(shapes, read_tensors(Path(file))), grey.numpy())
        network.classifier = torch.nn.Identity()
        theirs = network.eval()(colour).numpy()
        error = np.abs(ours - theirs).max() / np.abs(theirs).max()
        print(f"{library.__name__} {library.__version__}: {error:.1e} of the largest feature")
        if not error < TOLERANCE:
            sys.exit("The features differ.")


def _randomise_norms(network: torch.nn.Module, images: torch.Tensor) -> None:
    """Fresh normalisations are all alike, and would hide a tensor that went to the wrong one."""
    for module in network.modules():
        if isinstance(module, torch.nn.BatchNorm2d):
            module.weight.uniform_(0.5, 1.5)
            module.bias.normal_(0, 0.2)
            module.momentum = 1.0
    network.train()(images)


if __name__ == "__main__":
    main("--pretrained" in sys.argv)
