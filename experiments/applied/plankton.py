"""Lake Washington's plankton, as it is: ``python experiments/applied/plankton.py FILE [STEPS]``."""

import sys
import time

import torchstatvar as tsv

if __name__ == "__main__":
    table, began = tsv.read_table(sys.argv[1]), time.process_time()
    engine = {"max_steps": int(sys.argv[2]) if sys.argv[2:] else 20_000, "draws": 40}
    fit = tsv.fit(
        table, lags=1, periods=12, measurement_error=True, method="svi", progress=False, **engine
    )
    print(f"{table.shape}, {table.isna().to_numpy().sum()} gaps", fit.warnings)
    print(f"{time.process_time() - began:.0f} s, {fit.settings['info']['steps']} steps", flush=True)
    print(fit.summary("measurement_sd").round(2))
    print(fit.forecast(12).mean[["Temp", "Diatoms", "Daphnia"]].round(2))
