"""From laboratory quantities to the numbers of a case, in the units of a harmonic oscillator."""

import math
import re
from functools import cache
from typing import Any

import numpy as np

from gpe_dolfinx.model import checks
from gpe_dolfinx.runtime.errors import InputError, unknown_name

# In daltons. They agree with those of the package periodictable 2.1 to 3e-9.
_MASSES = {
    "1H": 1.007825032,
    "4He": 4.002603254,
    "7Li": 7.016003434,
    "23Na": 22.98976928,
    "39K": 38.96370649,
    "41K": 40.96182526,
    "40Ca": 39.96259085,
    "52Cr": 51.9405047,
    "85Rb": 84.91178974,
    "87Rb": 86.90918053,
    "84Sr": 83.9134191,
    "86Sr": 85.9092607,
    "88Sr": 87.9056123,
    "133Cs": 132.90545196,
    "151Eu": 150.919857,
    "160Dy": 159.925204,
    "162Dy": 161.926805,
    "164Dy": 163.929181,
    "166Er": 165.930301,
    "168Er": 167.932378,
    "169Tm": 168.934219,
    "170Yb": 169.934767,
    "174Yb": 173.938868,
}
_UNITS = {"length": "m", "time": "s", "energy": "J", "frequency": "rad/s", "mass": "kg"}
_HBAR, _DALTON = 6.62607015e-34 / (2 * math.pi), 1.66053906892e-27


@cache
def _registry() -> Any:
    import pint  # which takes half a second

    return pint.UnitRegistry()


def _in_si(name: str, given: Any, *kinds: str) -> tuple[str, Any]:
    """Which of these kinds it is, and its size."""
    wanted = f"{name} must be a {' or '.join(kinds)} with its unit"
    try:
        if isinstance(given, str):
            if re.search(r"\d,\d", given):
                raise ValueError("write a point for the decimal comma")
            quantity = _registry().Quantity(given.replace("−", "-").replace("μ", "µ"))
        else:  # perhaps of the user's own registry
            quantity = _registry().Quantity(given.magnitude, format(given.units, "D"))
    except Exception as error:
        reason = f" ({error})" if isinstance(given, str) else ""
        raise InputError(f'{wanted}, as in "3 um" or "20 Hz", not {given!r}{reason}.') from None
    for kind in (kind for kind in kinds if quantity.is_compatible_with(_UNITS[kind])):
        # To Pint a hertz is a radian in a second.
        cycles = sum(power for unit, power in quantity.unit_items() if unit.endswith("hertz"))
        size = quantity.m_as(_UNITS[kind]) * (2 * math.pi) ** (cycles if kind == "frequency" else 0)
        if not np.isfinite(size).all():
            raise InputError(f"{name} must be finite, not {given}.")
        return kind, size
    raise InputError(f"{wanted}, but {str(given)!r} has the dimension {quantity.dimensionality}.")


def _mass(atom: Any) -> float:
    if isinstance(atom, str):
        for name, mass in _MASSES.items():
            number, symbol = re.findall(r"\d+|\D+", name.lower())
            if re.fullmatch(rf"{number}-?{symbol}|{symbol}[- ]?{number}", atom.strip().lower()):
                return mass * _DALTON
        if re.fullmatch(r"\d*-?[A-Za-z]+[- ]?\d*", atom) and not re.fullmatch(
            r"\d+(u|amu|Da)", atom
        ):
            raise unknown_name("atom", atom, _MASSES)
    return checks.positive("The atom's mass", _in_si("atom", atom, "mass")[1])


class Units:
    """Those in which ħ, the atom's mass and one angular frequency are 1, so that kinetic is ½.

    Quantities are Pint's, or text such as "20 Hz", where Hz means cycles in a second.

    Attributes:
        mass, length, time: In kilograms, metres and seconds.
    """

    def __init__(self, atom: Any, frequency: Any) -> None:
        """`atom` is a name such as "87Rb", or a mass."""
        self._atom, self.mass = str(atom), _mass(atom)
        self.time = 1 / checks.positive("frequency", _in_si("frequency", frequency, "frequency")[1])
        self.length = math.sqrt(_HBAR * self.time / self.mass)

    def __repr__(self) -> str:
        return f'Units("{self._atom}", "{1 / (2 * math.pi * self.time):.9g} Hz")'

    def __call__(self, quantity: Any) -> Any:
        """The plain number for a length, time, energy or frequency, or an array for several."""
        return self._plain("The quantity", quantity, "length", "time", "energy", "frequency")

    def _plain(self, name: str, quantity: Any, *kinds: str) -> Any:
        if isinstance(quantity, list | tuple):
            return np.array([self._plain(name, each, *kinds) for each in quantity])
        kind, size = _in_si(name, quantity, *kinds)
        units = {"energy": _HBAR / self.time, "frequency": 1 / self.time}
        return size / (units | {"length": self.length, "time": self.time})[kind]

    def _overlaps(self, confinement: Any) -> float:
        """∫|φ|⁴ of the ground state φ along the frozen axes."""
        frozen = np.ravel(self._plain("confinement", confinement, "frequency"))
        if len(frozen) > 2 or (frozen <= 0).any():
            raise InputError("confinement takes one positive frequency for 2D, or two for 1D.")
        return math.prod((frozen / (2 * math.pi)).tolist()) ** 0.5

    def beta(self, atoms: float, scattering_length: Any, confinement: Any = ()) -> Any:
        """For a state of mass 1. `confinement` has the trap frequency of each frozen axis."""
        a = self._plain("scattering_length", scattering_length, "length")
        return 4 * math.pi * checks.positive("atoms", atoms) * a * self._overlaps(confinement)

    def dipolar(self, atoms: float, a_dd: Any) -> float:
        """The strength of a `Dipolar`, also in 2D."""
        return 4 * math.pi * checks.positive("atoms", atoms) * self._plain("a_dd", a_dd, "length")

    def lee_huang_yang(self, atoms: float, scattering_length: Any, a_dd: Any = "0 m") -> float:
        """The q of Γ = (2/5) q ρ^(5/2) in 3D, with the real part of Q₅(a_dd/a)."""
        a = self._plain("scattering_length", scattering_length, "length")
        ratio = self._plain("a_dd", a_dd, "length") / checks.positive("scattering_length", a)
        return (
            128
            / 3
            * math.sqrt(math.pi * a**5)
            * checks.positive("atoms", atoms) ** 1.5
            * _q5(ratio)
        )


def _q5(ratio: float) -> float:
    """The real part of ∫₀¹ (1 − ε + 3ε u²)^(5/2) du."""
    from scipy.integrate import quad

    root = math.sqrt(max(0, (ratio - 1) / (3 * ratio))) if ratio else 0
    kinks = [root] if 0 < root < 1 else None
    return quad(lambda u: max(0, 1 - ratio + 3 * ratio * u * u) ** 2.5, 0, 1, points=kinks)[0]


def recorded(units: Units | None) -> dict[str, Any] | None:
    """For the summary."""
    return units and {name: getattr(units, name) for name in ("mass", "length", "time")}  # type: ignore[return-value]
