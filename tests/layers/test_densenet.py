import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import safetensors.numpy

from jaxsz.layers.densenet import DenseNet
from jaxsz.models import Spec
from jaxsz.models.crossmodal import CrossModal
from jaxsz.runs.weights import read_tensors
from tests.layers.gradients import with_gradients
from tests.models.plain import assert_close, quick_jit, random_variables

BLOCKS, GROWTH = (2, 1), 2
IMAGES = np.random.default_rng(0).uniform(size=(3, 17, 22)).astype(np.float32)
IMAGES[0] = 0.5  # As a flat channel gives.


def by_checkpoint(tensors, images, train):
    """DenseNet as torchvision orders it, maps first, straight from the tensors of a checkpoint."""

    def convolve(x, name, stride=1):
        kernel = tensors[f"features.{name}.weight"]
        return jax.lax.conv(
            jnp.pad(x, [(0, 0)] * 2 + [(kernel.shape[-1] // 2,) * 2] * 2),
            kernel,
            (stride, stride),
            "VALID",
        )

    def activate(x, name):
        weight, bias, mean, var = (
            tensors[f"features.{name}.{leaf}"][:, None, None]
            for leaf in ("weight", "bias", "running_mean", "running_var")
        )
        if train:
            mean, var = x.mean((0, 2, 3), keepdims=True), x.var((0, 2, 3), keepdims=True)
        return nn.relu((x - mean) / jnp.sqrt(var + 1e-5) * weight + bias)

    def pool(function, x, *settings):
        return jnp.moveaxis(function(jnp.moveaxis(x, 1, -1), *settings), -1, 1)

    mean, deviation = np.array([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]
    x = activate(convolve((images[:, None] - mean) / deviation, "conv0", 2), "norm0")
    x = pool(nn.max_pool, x, (3, 3), (2, 2), ((1, 1), (1, 1)))
    for block, layers in enumerate(BLOCKS, 1):
        for layer in range(1, layers + 1):
            new, name = x, f"denseblock{block}.denselayer{layer}"
            for unit in "12":
                new = convolve(activate(new, f"{name}.norm{unit}"), f"{name}.conv{unit}")
            x = jnp.concatenate([x, new], 1)
        if block < len(BLOCKS):
            x = convolve(activate(x, f"transition{block}.norm"), f"transition{block}.conv")
            x = pool(nn.avg_pool, x, (2, 2), (2, 2))
    return activate(x, "norm5").mean((2, 3))


def checkpoint():
    rng, tensors = np.random.default_rng(0), {}

    def unit(norm, conv, maps, features, taps):
        for leaf, low in [
            ("weight", 0.5),
            ("bias", -0.4),
            ("running_mean", -1),
            ("running_var", 1),
        ]:
            tensors[f"features.{norm}.{leaf}"] = rng.uniform(low, low + 1, maps)
        tensors[f"features.{norm}.num_batches_tracked"] = np.zeros(())
        if conv:
            shape = features, maps, taps, taps
            tensors[f"features.{conv}.weight"] = rng.normal(size=shape) / taps / np.sqrt(maps)

    maps = 2 * GROWTH
    tensors["features.conv0.weight"] = rng.normal(size=(maps, 3, 7, 7)) / 7
    unit("norm0", None, maps, 0, 0)
    tensors["features.norm0.weight"][0] *= -1  # This turns the stem's maximum into a minimum.
    for block, layers in enumerate(BLOCKS, 1):
        for layer in range(1, layers + 1):
            name = f"denseblock{block}.denselayer{layer}"
            unit(f"{name}.norm1", f"{name}.conv1", maps, 4 * GROWTH, 1)
            unit(f"{name}.norm2", f"{name}.conv2", 4 * GROWTH, GROWTH, 3)
            maps += GROWTH
        if block < len(BLOCKS):
            unit(f"transition{block}.norm", f"transition{block}.conv", maps, maps // 2, 1)
            maps //= 2
    unit("norm5", None, maps, 0, 0)
    tensors["classifier.weight"] = np.zeros((1000, maps))
    return {name: np.asarray(tensor, np.float32) for name, tensor in tensors.items()}


@pytest.fixture(scope="module")
def load():
    """Maps a checkpoint's tensors to the DenseNet's variables, by way of the whole model."""
    model = CrossModal(Spec(("A",), 128.0, 256), image=(8, 8), blocks=BLOCKS, growth=GROWTH)
    variables = random_variables(model, np.zeros((1, 256, 1), np.float32))

    def load(tensors):
        loaded = model.import_weights(variables, tensors)
        assert loaded["params"]["head"] is variables["params"]["head"]
        return {name: loaded[name]["densenet"] for name in ("params", "batch_stats")}

    return load


@pytest.mark.parametrize("old_names", [False, True])
def test_weights_from_a_file_give_the_checkpoints_features(load, tmp_path, old_names):
    tensors = stored = checkpoint()
    for name in ("norm1", "norm2", "conv1", "conv2") * old_names:
        stored = {k.replace(name, f"{name[:4]}.{name[4]}"): v for k, v in stored.items()}
    safetensors.numpy.save_file(stored, tmp_path / "model.safetensors")
    variables = load(read_tensors(tmp_path / "model.safetensors"))
    ours = quick_jit(DenseNet(blocks=BLOCKS, growth=GROWTH).apply)(variables, IMAGES)
    assert_close(ours, quick_jit(by_checkpoint, static_argnums=2)(tensors, IMAGES, False), 1e-5)


def test_training_equals_the_plain_order_in_values_and_gradients(load):
    tensors, network = checkpoint(), DenseNet(train=True, blocks=BLOCKS, growth=GROWTH)
    ours = with_gradients(
        lambda variables: network.apply(variables, IMAGES, mutable="batch_stats")[0], load(tensors)
    )
    expected = with_gradients(lambda tensors: by_checkpoint(tensors, IMAGES, True), tensors)
    assert_close(ours[0], expected[0], 1e-5)
    assert_close(ours[1]["params"], load(expected[1])["params"], 1e-4)


def test_a_checkpoint_of_another_network_is_refused_by_name(load):
    tensors = checkpoint()
    tensors["features.extra.weight"] = tensors.pop("features.norm5.bias")
    tensors["features.conv0.weight"] = np.zeros((64, 3, 7, 7), np.float32)
    message = r"1 missing \(features.norm5.bias\); 1 unexpected.*extra.*1 of another shape.*conv0"
    with pytest.raises(ValueError, match=message):
        load(tensors)


def test_densenet_121_has_the_published_size():
    features, variables = jax.eval_shape(
        DenseNet().init_with_output, jax.random.key(0), np.zeros((1, 224, 224), np.float32)
    )
    sizes = {name: [x.size for x in jax.tree.leaves(tree)] for name, tree in variables.items()}
    assert features.shape == (1, 1024)
    assert (sum(sizes["params"]), sum(sizes["batch_stats"])) == (6_953_856, 83_648)
    assert len(sizes["params"]) + len(sizes["batch_stats"]) == 604
