"""A plain CNN on spectrograms: the baseline of Yuan et al. 2019."""

import flax.linen as nn
import jax

from jaxsz import ops
from jaxsz.layers.convolution import PoolingConv
from jaxsz.layers.randomness import Dropout
from jaxsz.models.base import Output
from jaxsz.models.stft_input import StftModel


class StftCNN(StftModel):
    """Convolutions over time and frequency, with the EEG channels as the first feature maps.

    Attributes:
        filters: Maps of each block: a 3 × 3 convolution, a ReLU and a 2 × 2 max pool.
        hidden: Units of the dense layer.
        dropout: The rate before the last layer.
    """

    filters: tuple[int, ...] = (16, 8)
    hidden: int = 128
    dropout: float = 0.5

    @nn.compact
    def classify(self, features: jax.Array, mask: jax.Array, *, train: bool) -> Output:
        x = ops.moveaxis(self.centred_images(features, mask), 2, -1)
        for index, filters in enumerate(self.filters):
            x = PoolingConv(filters, nn.relu, (2, 2), self.dtype, name=f"conv{index}")(x)
        x = x.reshape(x.shape[0], -1)
        x = nn.Dense(self.hidden, use_bias=False, dtype=self.dtype, name="dense")(x)
        x = nn.BatchNorm(not train, momentum=0.9, axis_name=self.axis_name, name="norm")(x)
        embedding = nn.relu(x)
        x = Dropout(self.dropout, self.axis_name)(embedding, train=train)
        task, classes = self.spec.tasks[0]
        return Output({task: nn.Dense(classes, name="head")(x)}, embedding)
