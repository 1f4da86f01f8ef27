"""The deep model on 233 quarterly US series, with their ragged starts and the outliers of 2020.

python -m experiments.deep.fred
"""

import torch

import torchstatvar as tsv
from experiments.sources import data_file


def main(steps: int = 800, samples: int = 500) -> tsv.Forecast:
    table = tsv.read_table(data_file("fred_qd.csv"))

    torch.manual_seed(0)
    model = tsv.models.DeepStateSpace(table.shape[1], dim=4, observations="student_t")
    model.fit(table, steps=steps, lr=0.01, weight_decay=10)
    print(f"spectral radius: {tsv.maps.spectral_radius(model.dynamics().phi):.3f}")

    forecast = model.forecast(table, 8, samples=samples)
    print(forecast.quantile(0.5)[["GDPC1", "UNRATE", "CPIAUCSL"]])

    latest = table.count().idxmin()  # the series that starts last
    filled = model.impute(table, samples=samples).sel(series=latest)
    print(f"{latest}, before it was recorded:\n{filled.median('sample').to_series().head()}")
    return forecast


if __name__ == "__main__":
    main()
