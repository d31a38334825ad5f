"""The TIE term on a convolution whose stride is its length."""

import torch
from torch import nn


class TIE(nn.Module):
    """The paper's variant: `b * SE(t)` times the mean of the input under the kernel."""

    def __init__(self, taps: int, n_times: int, omega: float) -> None:
        super().__init__()
        self.taps, self.b = taps, nn.Parameter(torch.zeros(1))
        t = torch.arange(n_times)
        self.register_buffer("code", torch.where(t % 2 == 0, (t / omega).sin(), (t / omega).cos()))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.b * self.code * nn.functional.avg_pool1d(x, self.taps)
