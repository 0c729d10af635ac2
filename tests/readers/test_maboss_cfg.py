"""MaBoSS's settings: `cfg=`, and numbers at the edges of our range."""

import pytest
from pytest import approx

import colomoto_sbcn as sbcn
from colomoto_sbcn.cli import main

BND = "node In {} node Out { rate_up = In ? $up : 0; rate_down = 1; }"
BASE = "$up = 1; [In].istate = 1 [0], 1 [1]; Out.istate = 0;"


def activity(net):
    return sbcn.evaluate(sbcn.Problem(net, initial="istate", cost={})).activity


@pytest.fixture
def files(write):
    return (
        write("m.bnd", BND),
        write("base.cfg", BASE),
        write("late.cfg", "$up = 3; In.istate = 1;"),
    )


@pytest.fixture
def levels(write):
    return lambda bnd, cfg="": activity(sbcn.load(write("m.bnd", bnd), cfg=write("x.cfg", cfg)))


def test_later_settings_win(files, write):
    bnd, base, late = files
    write("m.cfg", "this one is not read")
    assert activity(sbcn.load(bnd, cfg=str(base)))["Out"] == approx(0.25)
    assert activity(sbcn.load(bnd, cfg=[base, late]))["Out"] == approx(0.75)
    assert activity(sbcn.load(BND, cfg=(late, base)))["Out"] == approx(0.25)


def test_a_later_start_takes_its_node_out_of_a_group(write):
    cfg = [write("a.cfg", "[A, B].istate = 1 [0, 0], 3 [1, 1];"), write("b.cfg", "A.istate = 0;")]
    assert activity(sbcn.load("node A {}\nnode B {}", cfg=cfg)).tolist() == approx([0, 0.75])


def test_without_cfg_the_folders_files_are_listed(files, write):
    with pytest.raises(sbcn.ModelError, match="cfg=.*has base.cfg, late.cfg"):
        sbcn.load(files[0])
    with pytest.warns(UserWarning, match="has base.cfg, late.cfg"):
        sbcn.load(write("plain.bnd", "A: !A"))


def test_a_cfg_that_cannot_be_used_is_refused(files):
    with pytest.raises(sbcn.ModelError, match="no .bnd is read"):
        sbcn.load({"A": "!A"}, cfg=files[1])
    for wrong, message in ((3, "cfg must be"), ([[]], "cfg must be"), ("no.cfg", "no such file")):
        with pytest.raises(sbcn.ModelError, match=message):
            sbcn.load(files[0], cfg=wrong)


def test_init_writes_cfg_and_solve_spares_it(files, tmp_path):
    bnd, base, late = map(str, files)
    (tmp_path / "deep").mkdir()
    path = tmp_path / "deep" / "p.toml"
    assert main(["init", bnd, "--cfg", base, late, "--output", str(path)]) == 0
    assert activity(sbcn.Problem.load(path).network)["Out"] == approx(0.75)
    assert main(["solve", str(path), "--output", str(tmp_path / "late.bnd")]) == 1
    assert files[2].read_text().startswith("$up = 3")


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ('cfg = "https://example.org/a.cfg"\ncost = {}', "ever fetched"),
        ("cfg = 1\ncost = {}", "cfg must be"),
        ('[cost]\ncfg = "base.cfg"', "move it above"),
    ],
)
def test_cfg_in_a_bad_problem_file(files, write, lines, message):
    with pytest.raises(sbcn.ProblemError, match=message):
        sbcn.Problem.load(write("p.toml", f'model = "m.bnd"\ninitial = []\n{lines}'))


@pytest.mark.parametrize("rate", ["2e15", "1E+300", "1e400"])
def test_a_huge_rate_acts_at_once(levels, rate):
    clock = "node T { rate_up = 1; rate_down = 1; }"
    found = levels(f"{clock} node M {{ rate_up = T ? 0 : 1; rate_down = T ? {rate} : 0; }}")
    assert found["M"] == approx(0.25)


@pytest.mark.parametrize(
    ("first", "second", "share"),
    [("3e300", "1e300", 0.75), ("1e300", "1e200", 1), ("3e15", "1e15", 0.75), ("1e16", "1e40", 0)],
)
def test_huge_rates_race_as_written(levels, first, second, share):
    bnd = f"node A {{ rate_up = B ? 0 : {first}; }} node B {{ rate_up = A ? 0 : {second}; }}"
    assert levels(bnd, "A.istate = 0; B.istate = 0;")["A"] == approx(share, abs=1e-6)


def test_a_flip_that_can_lose_its_race_is_no_mutation(levels):
    bnd = "node A { rate_up = 1e300; } node B { rate_up = A ? 0 : 1e300; }"
    assert levels(bnd, "A.istate = 0; B.istate = 0;")["B"] == approx(0.5)


def test_too_many_sizes_of_huge_rates_are_not_squeezed_silently(write):
    def load(count):
        nodes = (f"node N{i} {{ rate_up = N0 * 1e{20 * i + 20}; }}" for i in range(count))
        return sbcn.load("node X { rate_up = 1; }" + " ".join(nodes).replace("N0 *", "X *"))

    with pytest.warns(UserWarning, match="wins a race"):
        load(3)
    with pytest.raises(sbcn.ModelError, match="too many different sizes"):
        load(8)


@pytest.mark.parametrize("rate", ["1e-20", "0.3 - 0.1 - 0.2"])
def test_a_tiny_rate_is_never(levels, rate):
    with pytest.warns(UserWarning, match="never"):
        assert levels(f"node A {{ rate_up = {rate}; }}", "A.istate = 0;")["A"] == 0


@pytest.mark.parametrize(
    ("off", "on", "level"),
    [
        ("1e-16", "1", 1),
        ("(0.3 - 0.1 - 0.2)", "1", 1),
        ("1e-30", "3e-30", 0.75),
        ("1e300", "3e300", 0.75),
        ("0x1p-3", "0X.6P0", 0.75),
    ],
)
def test_only_the_ratios_of_weights_count(levels, off, on, level):
    assert levels("node A {}", f"[A].istate = {off} [0], {on} [1];")["A"] == approx(level)


def test_a_rate_may_be_anything_where_it_is_not_used(levels):
    assert levels("node A { rate_up = 1 - 2 * A; rate_down = 3 / A; }")["A"] == approx(0.25)
    with pytest.raises(sbcn.ModelError, match="divides by 0"):
        levels("node A { rate_up = 1 / A; }")


def test_the_last_attribute_wins(levels):
    with pytest.warns(UserWarning, match="the last wins"):
        assert levels("node A { rate_up = 5; rate_down = 1; rate_up = 3; }")["A"] == approx(0.75)


@pytest.mark.parametrize("header", ["", "targets, factors\n"])
def test_rules_with_commas(levels, header):
    assert levels(f"{header}A, 1\nB, !A; C: A").tolist() == [1, 0, 1]
