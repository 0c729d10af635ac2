"""Draws the README's picture: ``python docs/readme_picture.py``."""

from pathlib import Path

from pyboolnet.repository import get_primes

import colomoto_sbcn as sbcn


def main() -> None:
    net = sbcn.load(get_primes("krumsiek_myeloid"), activate=["GATA1"], inhibit=["PU1", "Fli1"])
    problem = sbcn.Problem(
        net,
        initial=["PU1", "cJun", "EgrNab"],
        updating="asynchronous",
        max_active=1,
        interval=2,
        horizon=12,
        washout=6,
        terminal_cost={"!EKLF": 1},
    )
    sbcn.plan(problem).plot(nodes=["EKLF"]).savefig(Path(__file__).with_suffix(".png"), dpi=110)


if __name__ == "__main__":
    main()
