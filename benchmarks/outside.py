"""Running an outside peer in a process of its own."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pandas as pd

PEERS = Path(__file__).parent / "peers"


def has_r_package(name: str) -> bool:
    """Whether R and this package of it are installed."""
    if shutil.which("Rscript") is None:
        return False
    check = ["Rscript", "-e", f"library({name})"]
    return subprocess.run(check, capture_output=True).returncode == 0


def run_peer(
    script: str, tables: dict[str, pd.DataFrame], *args: object
) -> dict[str, pd.DataFrame]:
    """Hand tables to a script as CSV files in a folder, and return the others that it writes."""
    with tempfile.TemporaryDirectory() as folder:
        for name, table in tables.items():
            table.to_csv(Path(folder) / f"{name}.csv", index=False)
        # A Python peer has its own environment: PYMC_PYTHON names that of pymc_bym2.py.
        variable = f"{script.partition('_')[0].upper()}_PYTHON"
        runner = "Rscript" if script.endswith(".R") else os.environ[variable]
        command = [runner, str(PEERS / script), folder, *map(str, args)]
        # Chains already fill the cores, and BLAS threads on top of them would slow the peer.
        subprocess.run(command, check=True, env={**os.environ, "OPENBLAS_NUM_THREADS": "1"})
        written = (path for path in Path(folder).glob("*.csv") if path.stem not in tables)
        return {path.stem: pd.read_csv(path) for path in written}
