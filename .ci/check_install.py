"""Install the committed project from a wheel and a git URL, and run it outside the checkout."""

import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def run(*command: object, cwd: Path) -> None:
    subprocess.run([str(word) for word in command], cwd=cwd, check=True)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        python, url = folder / "venv/bin/python", f"git+{ROOT.as_uri()}"
        pip = python, "-m", "pip", "--quiet"
        run(sys.executable, "-m", "venv", "venv", cwd=folder)
        run(*pip, "wheel", "--no-deps", url, cwd=folder)
        for out, source in {"wheel": next(folder.glob("*.whl")), "git": url}.items():
            run(*pip, "install", "-c", ROOT / "constraints.txt", source, cwd=folder)
            run(python.with_name("torchstatvar"), "fit", "--out", out, cwd=folder)
            written = sorted(path.name for path in (folder / out).iterdir())
            if not {"fit.nc", "forecast.csv", "forecast.png"} <= set(written):
                sys.exit(f"The {out} install wrote only {written}.")
            run(*pip, "uninstall", "--yes", "torchstatvar", cwd=folder)
    print("Both installs ran.")


if __name__ == "__main__":
    main()
