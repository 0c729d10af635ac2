import json
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from dishes import PROBLEM_FILE, in_turn, survivors

import colomoto_sbcn as sbcn
from colomoto_sbcn.cli import main


def test_the_report(capsys):
    assert main(["example", "example1"]) == 0
    report = capsys.readouterr().out
    for part in (
        "7/2 (3.5) a step, proved optimal",
        "The way in, 1 step",
        "u; mode a",
        "With all inputs at 0",
    ):
        assert part in report


def test_a_template_solves_and_is_never_overwritten(tmp_path, capsys):
    assert main(["example", "example1", "--write", str(tmp_path)]) == 0
    capsys.readouterr()
    problem, output = tmp_path / "example1.toml", tmp_path / "c.json"
    assert main(["solve", str(problem), "--json", "--method", "karp", "--output", str(output)]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["average_cost"], result["transient_cost"], result["optimal"]) == (
        "7/2",
        "5",
        True,
    )
    assert result["transient"] == [
        {"state": {"x1": 1, "x2": 1, "x3": 1}, "inputs": {"u": 1}, "mode": "a", "cost": "9"}
    ]
    assert sbcn.Controller.load(output).method == "karp"
    assert main(["solve", str(problem), "--output", str(tmp_path / "example1_a.bnet")]) == 1
    problem.write_text("# edited")
    assert main(["example", "example1", "--write", str(tmp_path)]) == 1
    assert problem.read_text() == "# edited"


@pytest.mark.parametrize(
    ("model", "line", "options", "code"),
    [
        ("A, &", "", [], 3),
        ("A, !A", "colour = 1", [], 4),
        ("A, !A", 'constraints = ["!A"]', [], 5),
        ("A, !A", "", ["--memory-limit", "1B", "--method", "howard"], 6),
        ("A, !A", "", ["--memory-limit", "4"], 2),
        ("A, !A", "", ["--output", "loop.pdf"], 2),
    ],
)
def test_exit_codes(write, capsys, model, line, options, code):
    write("net.bnet", model)
    path = write("p.toml", f'model = "net.bnet"\ninitial = []\n{line}\n[cost]\nA = 1\n')
    assert main(["solve", str(path), *options]) == code
    output = capsys.readouterr()
    assert output.out == "" and output.err.startswith("colomoto-sbcn: error: ")


def test_a_small_problem_never_meets_the_compiler(tmp_path):
    script = (
        "import sys; from colomoto_sbcn.cli import main; main(['example', 'tlgl']);"
        "slow = {'numba', 'pandas', 'libsbml', 'matplotlib', 'colomoto_sbcn.parallel'};"
        "print(slow & set(sys.modules))"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    run = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert run.stdout.endswith("set()\n") and "1 a step, proved optimal" in run.stdout


def command(*arguments, encoding="utf-8", **options):
    environment = os.environ | {"PYTHONIOENCODING": encoding}
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    return subprocess.run([sys.executable, *arguments], env=environment, timeout=120, **options)


@pytest.fixture
def greek(write):
    text = 'initial = []\n[model]\n"NF-κB" = "1"\nGrowth = "NF-κB"\n[cost]\nGrowth = 5\n'
    return str(write("p.toml", text))


def test_redirected_output_in_a_windows_code_page(greek):
    screen = command("-m", "colomoto_sbcn", "screen", greek, "--inhibit", "all", encoding="cp1252")
    assert "NF-κB_off" in screen.stdout.decode("utf-8")
    script = (
        "import sys, colomoto_sbcn as sbcn; p = sbcn.Problem.load(sys.argv[1]);"
        "net = sbcn.load(p.network, inhibit=p.network.nodes[0]);"
        "c = sbcn.solve(sbcn.Problem(net, initial=[], cost=p.cost));"
        "print(c.feedback_gains(), net.to_matrices(), net, c, c.law(), c.cycle, c([]), c.baselines)"
    )
    printed = command("-c", script, greek, encoding="cp1252")
    assert printed.stderr == b"" and printed.stdout.startswith(b"(delta2[")


posix_only = pytest.mark.skipif(
    sys.platform != "linux", reason="it needs Linux's pipes and devices"
)


@posix_only
def test_a_pipe_is_written_through(greek, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe.csv")
    with ThreadPoolExecutor(1) as aside:
        status = aside.submit(main, ["solve", greek, "--output", str(pipe)])
        assert pipe.read_text(encoding="utf-8").startswith("step,phase") and status.result() == 0
    assert pipe.is_fifo()
    assert main(["screen", greek, "--inhibit", "all", "--checkpoint", str(pipe)]) == 4


@posix_only
def test_standard_output_by_name_is_not_replaced(greek, write):
    log = write("log", "earlier\n")
    with log.open("a") as file:
        arguments = "screen", greek, "--inhibit", "all", "--output", "/dev/fd/1"
        command("-m", "colomoto_sbcn", *arguments, stdout=file)
    assert log.read_text(encoding="utf-8").startswith("earlier\ntargets,")


@posix_only
def test_a_full_standard_output_is_an_error_that_loses_nothing(greek, tmp_path):
    with Path("/dev/full").open("w") as full:
        run = command(
            "-m", "colomoto_sbcn", "solve", greek, "--output", tmp_path / "c.json", stdout=full
        )
    assert (
        run.stderr
        == b"colomoto-sbcn: error: standard output cannot be written: No space left on device\n"
    )
    assert run.returncode == 1 and sbcn.Controller.load(tmp_path / "c.json").average_cost == 5


def test_updating_and_chance_in_a_file_and_on_the_command_line(write, capsys):
    text = "initial = { A = { 0 = 0.25, 1 = 0.75 } }\nothers = 0\ndisturbances = { S = 0.5 }\n"
    path = write("p.toml", text + '[model]\nA = "A"\nS = "S"\nB = "A & S"\n[cost]\nB = 8\n')
    assert main(["solve", str(path), "--json", "--updating", "asynchronous"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["average_cost"], result["updating"], result["cycle"]) == (
        3,
        "asynchronous",
        None,
    )
    assert result["lower_bound"] <= 3 <= result["upper_bound"]
    assert [fate["probability"] for fate in result["fates"]] == [0.75, 0.25]
    assert main(["solve", str(path), "--output", str(path.with_suffix(".sbml"))]) == 1
    assert capsys.readouterr().out == ""  # refused before the solve


@pytest.mark.parametrize(
    ("name", "text", "listed"),
    [
        (
            "m.bnet",
            "Kin, Lig & !Out\nOut, Kin\nDeath, !Out\nLig, Lig\n",
            ["start with: Lig.", "outputs: Death."],
        ),
        ("m.txt", "Lig = True\nCa2+* = Lig\n", ['initial = "initial"', "outputs: Ca2+."]),
        ('odd "name".mnet', "X:1 <- 1\nX:2 <- 'a\"b'\n", ['"level(X)" = 10']),
    ],
)
def test_init_writes_a_file_whose_every_line_works(
    write, tmp_path, monkeypatch, name, text, listed
):
    (tmp_path / "study").mkdir()
    monkeypatch.chdir(tmp_path / "study")
    model = write(name, text)
    assert main(["init", str(model)]) == 0 and main(["init", str(model)]) == 1
    written = Path(f"{model.stem}.toml").read_text()
    assert [part for part in listed if part not in written] == []
    assert main(["solve", f"{model.stem}.toml"]) == 0
    for line in re.findall(
        r"^# (?:inhibit|activate|inputs|max_active|fixed|updating) =.*", written, re.M
    ):
        Path("edited.toml").write_text(written.replace(line, line[2:]))
        assert main(["solve", "edited.toml"]) == 0


def test_the_help_of_solve_holds_a_problem_file(write, capsys):
    with pytest.raises(SystemExit):
        main(["solve", "--help"])
    help_text = capsys.readouterr().out
    assert all(f"\n  {method} " in help_text for method in ("auto", "howard", "karp", "bounds"))
    assert "[cost]" in help_text and "colomoto-sbcn init MODEL" in help_text


def test_a_screen_is_a_short_table_on_a_terminal(write, capsys, monkeypatch):
    text = 'initial = []\n[model]\nA = "1"\nB = "1"\nGrowth = "A | B"\n[cost]\nGrowth = 10\n'
    command = ["screen", str(write("p.toml", text)), "--inhibit", "all"]
    assert main(command) == 0 and capsys.readouterr().out.startswith("targets,names,average_cost")
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert main(command) == 0
    title, best, *_, last = capsys.readouterr().out.splitlines()
    assert title.split()[:3] == ["targets", "cost", "gain"] and last.startswith(
        "4 sets, all proved"
    )
    assert best.split() == ["A_off", "+", "B_off", "0", "10", "0", "0", "beats", "its", "subsets"]


def test_plan_and_evaluate(write, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("p.toml", f"{PROBLEM_FILE}[plan]\nmax_time_on = {{ Toxin = 1 }}\ntime_limit = 20.5\n")
    assert main(["plan", "p.toml", "--output", "s.csv"]) == 0
    assert "proved optimal" in capsys.readouterr().out and sbcn.Schedule.load("s.csv") == in_turn(
        3, 1
    )
    assert main(["plan", "p.toml", "--max-time-on", "2", "--json", "--output", "p.json"]) == 0
    assert json.loads(capsys.readouterr().out)["total_cost"] == pytest.approx(survivors(2, 2))
    assert main(["evaluate", "p.toml", "--schedule", "s.csv", "--json", "--output", "t.csv"]) == 0
    assert json.loads(capsys.readouterr().out)["final"]["Dead"] == pytest.approx(
        1 - survivors(3, 1)
    )
    assert (tmp_path / "t.csv").read_text().startswith("time,cost,Toxin,Primed_on,Primed")
    assert main(["evaluate", "p.toml", "--schedule", "p.json", "--method", "simulate"]) == 0
    assert "(simulated)" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("more", "arguments", "code", "message"),
    [
        ("max_changes = 1", ["plan"], 4, "move it below a line [plan]"),
        ("[plan]\nchanges = 1", ["plan"], 4, 'Did you mean "max_changes"'),
        ("", ["plan", "--output", "p.sbml"], 2, "ends in .csv or .json"),
        ("", ["plan", "--members", "m.csv"], 4, "needs a table [cohort]"),
        ("", ["evaluate", "--schedule", "gone.csv"], 4, "no such file"),
        ("", ["evaluate", "--schedule", "s.csv", "--output", "s.csv"], 1, "this job's own files"),
    ],
)
def test_plan_and_evaluate_refuse(
    write, capsys, tmp_path, monkeypatch, more, arguments, code, message
):
    monkeypatch.chdir(tmp_path)
    write("p.toml", PROBLEM_FILE + more), in_turn().save("s.csv")
    assert main([*arguments, "p.toml"]) == code and message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "name", "start"),
    [
        (["plan"], "plan.pdf", b"%PDF"),
        (["evaluate"], "course.PNG", b"\x89PNG"),
        (["solve"], "law.svg", b"<?xml"),
        (["screen", "--inhibit", "Primed", "--plan", "--price", "0"], "screen.png", b"\x89PNG"),
    ],
)
def test_every_job_saves_its_figure(write, tmp_path, capsys, command, name, start):
    job = [command[0], str(write("p.toml", PROBLEM_FILE)), *command[1:], "--plot"]
    assert main([*job, str(tmp_path / "figure.doc")]) == 2
    refusal = capsys.readouterr()
    assert "ends in .pdf, .svg or .png" in refusal.err and not refusal.out
    assert main([*job, str(tmp_path / name)]) == 0
    assert (tmp_path / name).read_bytes().startswith(start)
