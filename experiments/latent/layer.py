"""A stationary VAR as a layer in plain PyTorch: a network's mean, with autocorrelated errors.

python -m experiments.latent.layer
"""

import torch
from torch import Tensor, nn

import torchstatvar as tsv


class Regression(nn.Module):
    """``y[t] = network(inputs[t]) + x[t]``, where x is a stationary VAR(2)."""

    def __init__(self, inputs: int, series: int) -> None:
        super().__init__()
        self.network = nn.Sequential(nn.Linear(inputs, 16), nn.Tanh(), nn.Linear(16, series))
        self.errors = tsv.nn.StationaryVAR(dim=series, lags=2)

    def forward(self, inputs: Tensor, y: Tensor) -> Tensor:
        """The exact log likelihood of each sequence."""
        return self.errors.log_prob(y - self.network(inputs))


def main(steps: int = 400) -> float:
    """Returns the largest error in phi."""
    torch.manual_seed(0)
    phi = torch.tensor([[[0.6, 0.3], [-0.2, 0.5]], [[0.2, 0.0], [0.0, -0.3]]])
    truth = tsv.nn.StationaryVAR.from_var(phi, 0.1 * torch.eye(2))
    inputs = torch.randn(32, 100, 1)
    y = torch.cat([inputs.sin(), inputs.tanh()], -1) + truth.rsample(100, (32,)).detach()

    model = Regression(inputs=1, series=2)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
    for _ in range(steps):
        optimizer.zero_grad()
        (-model(inputs, y).mean()).backward()
        optimizer.step()  # no step, however large, can leave the stationary region

    found = model.errors().phi.detach()
    print(f"phi:\n{found}\nspectral radius: {tsv.maps.spectral_radius(found):.3f}")
    return (found - phi).abs().max().item()


if __name__ == "__main__":
    print(f"largest error in phi: {main():.3f}")
