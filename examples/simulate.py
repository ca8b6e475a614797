"""Write the files of the manual's recipes into the folder `simulated`. All are simulations, and none is measured."""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

FOLDER = Path("simulated")


def gaussian(x: np.ndarray, position: ArrayLike, height: ArrayLike, fwhm: ArrayLike) -> np.ndarray:
    return height * 2 ** (-4 * ((x - position) / fwhm) ** 2)


def lorentzian(x: np.ndarray, position: ArrayLike, height: ArrayLike, fwhm: ArrayLike) -> np.ndarray:
    return height / (1 + 4 * ((x - position) / fwhm) ** 2)


def with_area(x: np.ndarray, position: float, area: float, fwhm: float) -> np.ndarray:
    """A Gaussian."""
    return gaussian(x, position, area / (fwhm * np.sqrt(np.pi / np.log(16))), fwhm)


def write(name: str, header: str, *columns: np.ndarray) -> None:
    np.savetxt(FOLDER / name, np.column_stack(columns), "%.7g", ",", header=header, comments="")


def graphene(rng: np.random.Generator) -> None:
    """Four Lorentzian bands on fluorescence, with shot noise and a cosmic ray. I(D)/I(G) is 0.3, and I(2D)/I(G) 2."""
    x = np.linspace(1150, 2900, 1000)
    bands = [(1345, 300, 30), (1583, 1000, 16), (1622, 90, 14), (2680, 2000, 32)]
    y = rng.poisson(200 + gaussian(x, 2300, 150, 1500) + sum(lorentzian(x, *band) for band in bands))
    y[520] += 900
    write("graphene.csv", "Raman shift (1/cm),Intensity (counts)", x, y)


def protein(rng: np.random.Generator) -> None:
    """An amide I band whose components hold 30%, 50% and 20% of its area, beside an amide II band."""
    x = np.arange(1480, 1800, 0.5)
    bands = [(1542, 9, 32), (1631, 6, 25), (1655, 10, 26), (1679, 4, 24)]
    y = 0.03 + 5e-5 * (1800 - x) + sum(with_area(x, *band) for band in bands)
    write("protein.csv", "Wavenumber (1/cm),Absorbance", x, y + rng.normal(0, 0.001, len(x)))


def gold(rng: np.random.Generator) -> None:
    """Gold's 4f doublet at 84.0 eV, 0.8 eV wide, on a Shirley background."""
    x = np.linspace(80, 92, 241)
    lines = [(84.0, 8000, 0.8), (87.67, 6000, 0.8)]
    peaks = sum(0.6 * gaussian(x, *line) + 0.4 * lorentzian(x, *line) for line in lines)
    y = rng.poisson(400 + 700 * np.cumsum(peaks) / peaks.sum() + peaks)
    write("gold.csv", "Binding energy (eV),Intensity (counts)", x[::-1], y[::-1])


def gamma(rng: np.random.Generator) -> None:
    """Lines of 1,500, 20,000 and 200 counts on a falling continuum, in channels of 0.25 keV."""
    x = 550 + 0.25 * np.arange(1000)
    lines = [(583.2, 1500, 1.7), (661.7, 20_000, 1.8), (727.3, 200, 1.9)]
    y = rng.poisson(25 * np.exp((550 - x) / 150) + 0.25 * sum(with_area(x, *line) for line in lines))
    write("gamma.csv", "Energy (keV),Intensity (counts)", x, y)


def caffeine(rng: np.random.Generator) -> None:
    """Five standards and two unknowns, of 27 and 63 mg/L. Retention times drift, and injections scatter by 1%."""
    x = np.linspace(0, 10, 1000)
    standards = {f"std{amount}": amount for amount in (5, 10, 20, 40, 80)}
    for name, amount in (standards | {"tea": 27, "coffee": 63}).items():
        stretch, volume = rng.uniform(0.98, 1.02), rng.normal(1, 0.01)
        peaks = [(2.1, 5, 0.1), (4.0, 3, 0.12), (6.0, 0.2 * amount, 0.14)]
        y = 2 + 0.3 * x + volume * sum(with_area(x, stretch * time, area, fwhm) for time, area, fwhm in peaks)
        write(f"{name}.csv", "Time (min),Signal (mAU)", x, y + rng.normal(0, 0.1, len(x)))
    rows = ["file,caffeine (mg/L)", *(f"{name}.csv,{amount}" for name, amount in standards.items())]
    (FOLDER / "samples.csv").write_text("\n".join([*rows, "tea.csv,", "coffee.csv,", ""]))


def particle(rng: np.random.Generator) -> None:
    """A Raman map of a calcite particle on silicon, with a row for each spectrum. Its centre is at X = 7, Y = 4."""
    x = np.linspace(400, 1300, 600)
    across, down = np.mgrid[:12, :10].reshape(2, -1, 1)
    cover = np.exp(-((across - 7) ** 2 + (down - 4) ** 2) / 5)
    y = 100 + 0.05 * x + lorentzian(x, 520.7, 600 * (1 - 0.6 * cover), 9) + lorentzian(x, 1086, 480 * cover, 10)
    write("map.csv", ",".join(["X (um)", "Y (um)", *(f"{shift:.2f}" for shift in x)]), across, down, rng.poisson(y))


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for simulate in (graphene, protein, gold, gamma, caffeine, particle):
        simulate(np.random.default_rng(0))
