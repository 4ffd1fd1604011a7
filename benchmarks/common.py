"""What the benchmark scripts share."""

import argparse
from pathlib import Path

import ctrecon
from ctrecon import Scan, Series


def parser(description: str | None) -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(description=description)
    made.add_argument("data", type=Path, help="the folder that holds ct/ and measured/")
    return made


def psnr_db(scan: Scan | Series | Path, reference: Series | Path, **options: object) -> float:
    result = ctrecon.reconstruct(scan, **options)
    return ctrecon.evaluate(result.series, reference).mean.psnr_db
