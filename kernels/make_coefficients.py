"""Write coefficients.h: near-minimax polynomials for K0, K1, exp and log. Needs mpmath."""

from collections.abc import Callable
from pathlib import Path

import mpmath as mp

mp.mp.dps = 60


def polynomial(name: str, meaning: str, f: Callable, interval: list, degree: int) -> str:
    """One C++ function that evaluates the Chebyshev fit of `f`, even and odd powers side by side."""
    highest_first, error = mp.chebyfit(f, interval, degree + 1, error=True)
    c = [repr(float(value)) for value in reversed(highest_first)]
    lines = [
        f"// {meaning} Absolute error {mp.nstr(error, 1)}.",
        f"template <class T> KERNEL_FN T {name}(T x) {{",
        "    const T x2 = x * x;",
    ]
    for chain, part in (("even", c[0::2]), ("odd", c[1::2])):
        lines.append(f"    T {chain} = x2 * {part[-1]} + {part[-2]};")
        lines += [f"    {chain} = {chain} * x2 + {value};" for value in reversed(part[:-2])]
    return "\n".join([*lines, "    return odd * x + even;", "}", ""])


def near(f: Callable) -> Callable:
    return lambda x: f(mp.sqrt(max(x, mp.mpf("1e-30"))))


def far(order: int) -> Callable:
    def scaled(u: mp.mpf) -> mp.mpf:
        r = 4 / max(u + 1, mp.mpf("1e-30"))
        return mp.besselk(order, r) * mp.exp(r) * mp.sqrt(r)

    return scaled


def atanh_series(x: mp.mpf) -> mp.mpf:
    return 2 * mp.atanh(x) / x


i, k, half = mp.besseli, mp.besselk, mp.log(2) / 2
FITS = [
    ("near_i0", "I0(r) / 2, x = r^2 <= 4.", near(lambda r: i(0, r) / 2), [0, 4], 8),
    ("near_k0", "K0(r) + log(r) I0(r).", near(lambda r: k(0, r) + mp.log(r) * i(0, r)), [0, 4], 8),
    ("near_i1", "I1(r) / 2r.", near(lambda r: i(1, r) / (2 * r)), [0, 4], 7),
    (
        "near_k1",
        "(K1(r) - 1/r - log(r) I1(r)) / r.",
        near(lambda r: (k(1, r) - 1 / r - mp.log(r) * i(1, r)) / r),
        [0, 4],
        8,
    ),
    ("far_k0", "K0(r) exp(r) sqrt(r), x = 4/r - 1, r >= 2.", far(0), [-1, 1], 18),
    ("far_k1", "K1(r) exp(r) sqrt(r).", far(1), [-1, 1], 18),
    ("exp_reduced", "exp(x), |x| <= log(2) / 2.", mp.exp, [-half, half], 11),
    ("log_reduced", "2 atanh(s) / s, x = s^2 <= 1/25.", near(atanh_series), [0, 0.04], 7),
]

if __name__ == "__main__":
    head = "// Written by make_coefficients.py. Edit that, not this.\n#pragma once\n\n"
    Path(__file__).with_name("coefficients.h").write_text(head + "\n".join(polynomial(*f) for f in FITS))
