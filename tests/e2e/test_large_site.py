"""Includes, templates, tables of instruments, patterns for channels, and the numbers file."""
import re
import shutil

import pytest

from harness import HEAD, ROOT, lwgate
from sites import serve

DRIVER = "[driver bench]\naddress = sim\ntiming = instant\n"
AIR = "[template air]\ntype = thermometer\ndriver = bench\nelements = 1 2\n"
TABLE = "[instruments hall]\ntable = hall.csv\ntemplate = air\n"
SITE = DRIVER + AIR + TABLE
NUMBERED = "[gateway]\nnumbers_file = numbers.conf\n"
ROWS = "name,socket\na,1\nb,2\nc,3\n"


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())


@pytest.fixture(name="run")
def run_fixture(tmp_path):
    """run(files, command...) writes the files, and runs the command on site.conf."""
    def run(files, *command):
        write(tmp_path, files)
        return lwgate(*(command or ["check"]), "site.conf", cwd=tmp_path)
    return run


def numbers(result):
    assert result.returncode == 0, result.stderr
    rows = re.findall(r"^ *(\d+)  (\S+) +\S+ +(\S+)", result.stdout, re.MULTILINE)
    return {name: (int(number), instrument) for number, name, instrument in rows}


def shown(result):
    """The lines of `check --show`, each with its origin."""
    assert result.returncode == 0, result.stderr
    return dict(re.findall(r"^(.*?) +; (.*)$", result.stdout, re.MULTILINE))


def test_a_table_gives_what_its_sections_would(run):
    cycle = "[instrument z]\ntemplate = air\nsocket = 4\nperiod = manual\n"
    written = DRIVER + "".join(
        f"[instrument {name}]\ntype = thermometer\ndriver = bench\nelements = 1 2\n"
        f"socket = {socket}\nperiod = manual\n" for socket, name in enumerate("abcz", 1))
    steps = "[cycle all]\nsteps = b ... z\n"
    expected = run({"site.conf": written + steps})
    result = run({"site.conf": SITE + "period = manual\n" + cycle + steps, "hall.csv": ROWS})
    assert len(numbers(expected)) == 8
    assert (result.stdout, result.stderr) == (expected.stdout, "")


def test_two_rows_that_read_one_input_are_warned_of(run):
    again = "[instrument again]\ntemplate = air\nsocket = 1\n"
    result = run({"site.conf": SITE + again, "hall.csv":
                  "name,socket,branch,elements\na,1,1,\nb,1,2,\nc,1,1,3 4\nd,1,,\n"})
    [line] = result.stderr.splitlines()
    assert line.startswith("hall.csv:5: warning: d reads the same input as a; correct")
    assert result.returncode == 0


def test_a_pattern_whose_limit_clashes_with_a_rows_names_the_channel(run):
    result = run({"site.conf": SITE + "[channel *.1]\nalarm_low = 40\n",
                  "hall.csv": "name,socket,alarm_high\na,1,50\nb,2,30\n"})
    [line] = result.stderr.splitlines()
    assert "alarm_low (40) is above alarm_high (30) for b.1;" in line


def test_the_nearest_key_wins_and_is_shown_with_its_origin(run):
    keys = shown(run({
        "site.conf": "[gateway]\ninclude = parts/*.conf\n" + DRIVER + "[channel a.1]\nunit = K\n",
        "parts/1.conf": "[template base]\nperiod = 9s\noffset = 9\nscale = 9\nunit = x\n"
                        "polynomial = 0 1\n" + AIR + "template = base\nperiod = 8s\noffset = 8\n"
                        "scale = 8\n[channel a.[12]]\nunit = A\nalarm_low = 50\n",
        "parts/2.conf": TABLE + "offset = 7\nscale = 7\n[channel ?.1]\nunit = B\nalarm_low = 1\n"
                                "alarm_high = 2\n",
        "parts/hall.csv": "name,socket,scale,table_file\na,1,6,curve.csv\n",
        "parts/curve.csv": "0,0\n100,200\n"}, "check", "--show", "a"))
    assert keys.items() >= {
        "[instrument a]": "parts/hall.csv:2", "scale = 6": "parts/hall.csv:2: column 3",
        "table_file = parts/curve.csv": "parts/hall.csv:2: column 4",
        "offset = 7": "parts/2.conf:4", "period = 8s": "parts/1.conf:12",
        "unit = x": "parts/1.conf:5", "unit = K": "site.conf:7", "alarm_low = 1": "parts/2.conf:8",
        "unit = A": "parts/1.conf:16"}.items()
    assert not {"unit = B", "polynomial = 0 1", "template = air"} & keys.keys()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_table_opens_as_a_spreadsheet_saves_it(run, encoding):
    table = ("Inventory, hall 2;;;;;;\r\n;;;;;;\r\n"
             "NAME;Socket;Alarm High;Period;Elements;Unit;Remarks\r\n;;;;;;\r\n"
             'a;1;1.030,5;0,5 s;1,3;°C;"two\r\nlines; really"\r\nb;2,0;-0,25;;;;\r\n')
    result = run({"site.conf": SITE, "hall.csv": table.encode(encoding)}, "check", "--show", "a")
    assert result.stderr == ""
    assert shown(result).keys() >= {"alarm_high = 1030.5", "period = 0.5 s", "elements = 1,3",
                                    "unit = °C"}
    assert shown(run({}, "check", "--show", "b"))["alarm_high = -0.25"] == "hall.csv:7: column 3"


MANY = "name,socket,branch\n" + "".join(f"t{i},{i % 8 + 1},{i // 8 + 1}\n" for i in range(100))
INCLUDE = "[gateway]\ninclude = a.conf\n"


@pytest.mark.parametrize("site, files, message", [
    (SITE, {"hall.csv": ROWS + "d,9\n"}, "hall.csv:5: column 2: socket: 9 is out of range"),
    (SITE, {"hall.csv": ROWS + "a,4\n"}, "hall.csv:5: column 1: [instrument a] is already on line"),
    (SITE, {"hall.csv": "socket,name\n1,a b\n"}, "hall.csv:2: column 2: the name 'a b' has a"),
    (SITE, {"hall.csv": f"socket,name\n1,{'a' * 62}\n"}, "hall.csv:2: column 2: the channel name"),
    (SITE, {"hall.csv": ROWS + "#N/A,4\n"}, "hall.csv:5: column 1: name: #N/A is what a spread"),
    (SITE, {"hall.csv": "name,socket,unit\na,1,#REF!\n"}, "hall.csv:2: column 3: unit: #REF! is"),
    (SITE, {"hall.csv": MANY + "name,branch,socket\nb,3,4\n"}, "hall.csv:102: column 2: this row"),
    (SITE, {"hall.csv": "name,socket,offset,note\na,1,0,5,\n"}, "hall.csv:2: column 3: this row"),
    (SITE, {"hall.csv": "name;socket;period\na;1;1.500 ms\n"}, "hall.csv:2: column 3: in '1.500'"),
    (SITE, {"hall.csv": "name,socket,Offset in mK\n"}, "hall.csv:1: column 3: the heading 'Off"),
    (SITE, {"hall.csv": ROWS + ",4\n"}, "hall.csv:5: column 1: name: this row has none"),
    (SITE, {"hall.csv": ROWS + "d,\n"}, "hall.csv:5: column 2: socket: [instrument d] has none"),
    (SITE, {"hall.csv": "name,socket,offset\na,1,0,5\n"}, "hall.csv:2: column 4: this cell has no"),
    (SITE, {"hall.csv": 'name,socket,offset\na,1,"1,250"\n'}, "hall.csv:2: column 3: in '1,250'"),
    (SITE, {"hall.csv": "name,socket,alarm hig\n"}, "hall.csv:1: column 3: the heading 'alarm hig"),
    (SITE, {"hall.csv": "name,socket,Offset (mK)\n"}, "hall.csv:1: column 3: the heading 'Offset"),
    (SITE, {"hall.csv": "name,socket,Socket\n"}, "hall.csv:1: column 3: 'socket' is already"),
    (SITE, {"hall.csv": "a,1,1\n" + MANY}, "hall.csv:1: this row looks like an instrument"),
    (SITE, {"hall.csv": "a,1\n"}, "hall.csv:1: no row has the heading 'name'"),
    (SITE, {"hall.csv": b"PK\3\4"}, "site.conf:9: table: hall.csv is a spreadsheet's own file"),
    (SITE.replace("hall.csv", "no.csv"), {}, "site.conf:9: table: cannot read no.csv"),
    (DRIVER + AIR + "period = 5\n" + TABLE, {}, "site.conf:8: period: '5' is not a time"),
    (DRIVER + AIR + "perod = 5s\n" + TABLE, {}, "site.conf:8: unknown key 'perod' in this [templ"),
    (DRIVER + AIR + "square = 5\n" + TABLE, {}, "site.conf:8: unknown key 'square'"),
    (DRIVER + TABLE, {}, "site.conf:6: template: there is no [template air]"),
    (DRIVER + AIR + "template = b\n[template b]\ntemplate = air\n" + TABLE, {},
     "site.conf:8: template: the templates form a ring, as air uses b, which uses air;"),
    (SITE + "[channel x*.1]\nunit = K\n", {}, "site.conf:11: no channel matches x*.1"),
    (SITE + "[channel t*]\nscale = x\n", {}, "site.conf:12: scale: 'x' is not a number"),
    (SITE + "[channel t*]\nnumber = 1\n", {}, "site.conf:12: number: a pattern cannot pin"),
    (INCLUDE + SITE, {}, "site.conf:2: include: cannot read a.conf"),
    (INCLUDE.replace("a.conf", "x/*.conf") + SITE, {}, "site.conf:2: include: no file matches x/"),
    (INCLUDE + SITE, {"a.conf": "\n" + DRIVER},
     "a.conf:2: [driver bench] is already on line 3 of site.conf;"),
    (INCLUDE + SITE, {"a.conf": "[gateway]\ninclude = site.conf\n"},
     "a.conf:2: include: the files form a ring, as site.conf is included by a.conf, which is"),
    (NUMBERED + SITE, {"numbers.conf": ""}, "numbers.conf:1: this is no numbers file"),
    (NUMBERED + SITE, {"numbers.conf": "[numbers]\nversion = 2\n"}, "numbers.conf:2: version 2"),
    (NUMBERED + SITE, {"numbers.conf": "[numbers]\nversion = 1\n[driver]\n0 = bench\n"},
     "numbers.conf:4: the last line is not [end]"),
    (NUMBERED + SITE, {"numbers.conf": "[numbers]\nversion = 1\n[driver]\n0 = a\n1 = a\n[end]\n"},
     "numbers.conf:5: this name is already on line 4;"),
], ids=lambda value: value[:40] if str(value).count(":") > 1 else "")
def test_each_mistake_is_reported_once_at_its_place(run, site, files, message):
    result = run({"site.conf": site, "hall.csv": MANY, **files})
    assert result.returncode == 2
    assert result.stderr.startswith(message) and result.stderr.count("\n") == 1, result.stderr


def test_a_key_that_every_row_lacks_is_counted(run):
    errors = run({"site.conf": SITE.replace("driver = bench\n", ""), "hall.csv": MANY}).stderr
    assert errors.count("\n") == 3 and errors.endswith("(and 97 more like it)\n")


def test_an_empty_column_is_counted(run):
    table = "name,socket\n" + "".join(f"t{i},\n" for i in range(100))
    errors = run({"site.conf": SITE, "hall.csv": table}).stderr
    assert errors.count(": column 2: ") == 20 and errors.endswith("(and 80 more like it)\n")


def test_remarks_hide_no_cell_and_no_row(run):
    table = ('Remarks,name,socket,description,offset\n#3 of 4,a,1\n#,b,2\n#N/A,c,3\n'
             'Remarks,Name,Socket,Description,Offset\n,d,4,5" by 3" pipe,0.5\n,e,5,"open,0.5\n')
    result = run({"site.conf": SITE, "hall.csv": table})
    assert numbers(result).keys() == {"c.1", "c.2", "d.1", "d.2", "e.1", "e.2"}
    assert result.stderr.startswith("hall.csv:2: column 1: warning: this row begins with #, so a")
    assert result.stderr.count("\n") == 1
    for name in "de":
        assert "offset = 0.5" in shown(run({}, "check", "--show", name))


def test_the_limits_cover_all_files_together(run):
    half = (";" + "x" * 999_998 + "\n") * 9
    result = run({"site.conf": INCLUDE + DRIVER + half, "a.conf": half})
    assert "site.conf:2: include: with a.conf the files together are larger" in result.stderr
    result = run({"site.conf": SITE + TABLE.replace("hall]", "more]"),
                  "hall.csv": "name\n" + "".join(f"t{i}\n" for i in range(10_001))})
    assert result.stderr.startswith("hall.csv:10001: a gateway has at most 20000 instruments")


def test_formulas_over_thousands_of_channels_are_bounded(run):
    site = SITE + "socket = 1\n[computed hot]\nformula = max({t*.1})\n"
    table = "name\n" + "".join(f"t{i}\n" for i in range(4000))
    result = run({"site.conf": site, "hall.csv": table}, "check", "--quiet")
    assert result.returncode == 0 and "4000 inputs up to 4000 times a second" in result.stderr
    more = "".join(f"[computed f{i}]\nformula = min({{t*}})\n" for i in range(25))
    result = run({"site.conf": site + more}, "check", "--quiet")
    assert result.returncode == 2 and result.stderr.count("which match 200000 channels") == 1


def test_a_finding_at_the_start_names_the_included_file(run):
    result = run({"site.conf": INCLUDE + DRIVER, "a.conf": "\n[modbus]\nlisten = 192.0.2.1:5020\n"},
                 "run")
    assert result.returncode == 1 and "a.conf:3: cannot listen" in result.stderr


def test_a_reload_disturbs_only_what_changed(start, tmp_path):
    plain = "".join(f"[instrument {name}]\ntype = thermometer\ndriver = bench\nelements = 1 2\n"
                    "socket = 4\nperiod = 1h\n" for name in "ab")
    client = serve(start, DRIVER + HEAD + plain)
    before = [client.wait_for_quality(name) for name in ("a.1", "b.1")]
    write(client.gateway.path.parent, {"a.conf": DRIVER + HEAD,
                                       "hall.csv": "name;socket;period\na;4;1h\nb;4;1h\n"})
    site = NUMBERED + "include = a.conf\n" + AIR + TABLE + client.section
    client.gateway.path.write_text(site)
    assert lwgate("pin", client.gateway.path).returncode == 0
    write(client.gateway.path.parent, {"hall.csv": "name;socket;period;offset\nb;4;1h;0,5\na;4;1h"})
    assert client.gateway.reload(site)
    assert client.wait_for_quality("b.1")["value"] == pytest.approx(20.5, abs=0.01)
    after = client.wait_for_quality("a.1")
    assert [after[key] for key in ("number", "time")] == [before[0][key] for key in
                                                          ("number", "time")]


def test_the_numbers_file_keeps_numbers_through_sorting_removing_and_adding(run, tmp_path):
    assert "add numbers_file" in run({"site.conf": SITE, "hall.csv": ROWS}, "pin").stderr
    first = run({"site.conf": NUMBERED + SITE})
    assert "numbers.conf does not exist" in first.stderr
    assert (run({}, "pin").stderr, run({}).stderr) == ("", "")
    assert "were pinned already" in run({}, "pin").stdout
    assert [(tmp_path / name).read_text() for name in ("site.conf", "hall.csv")] == [
        NUMBERED + SITE, ROWS]
    assert run({"hall.csv": "socket,name\n3,c\n1,a\n2,b\n"}).stdout == first.stdout

    grown = run({"hall.csv": "name,socket,elements\nnew,4,1\nb,2,\na,1,3 2 1\n"})
    assert "3 numbers may still move" in grown.stderr
    kept = {name: place for name, place in numbers(first).items() if name[0] != "c"}
    assert numbers(grown) == {**kept, "new.1": (6, "3"), "a.3": (7, "0")}
    assert run({}, "pin").returncode == 0 and run({}).stdout == grown.stdout
    assert run({"hall.csv": ROWS}).stdout == first.stdout


@pytest.mark.parametrize("pins",
                         ["number = 0\nfirst_channel = 0\n", "[channel new.1]\nnumber = 0\n"])
def test_no_pin_takes_the_number_of_a_name_that_is_gone(run, pins):
    assert run({"site.conf": NUMBERED + SITE, "hall.csv": ROWS}, "pin").returncode == 0
    first = numbers(run({}))
    result = run({"site.conf": NUMBERED + SITE + pins, "hall.csv": ROWS.replace("a,1", "new,4")})
    assert "0 belongs to a.1 on line" in result.stderr
    assert [numbers(result)[name] for name in ("new.1", "new.2")] == [(6, "3"), (7, "3")]
    assert run({}, "pin").returncode == 0 and run({}).stdout == result.stdout
    assert numbers(run({"site.conf": NUMBERED + SITE, "hall.csv": ROWS})) == first


def test_gaps_are_filled_when_the_numbers_after_the_file_run_out(run):
    listed = ("[numbers]\nversion = 1\n[instrument]\n0 = gone\n19998 = a\n"
              "[channel]\n0 = gone.1\n1 = a.1\n63998 = a.2\n[end]\n")
    result = run({"site.conf": NUMBERED + SITE, "hall.csv": ROWS, "numbers.conf": listed})
    assert numbers(result) == {
        "a.1": (1, "19998"), "a.2": (63998, "19998"), "b.1": (63999, "19999"), "b.2": (2, "19999"),
        "c.1": (3, "1"), "c.2": (4, "1")}


def follow(gateway, remedy):
    """Runs the command that the last refusal gives after these words, and reloads."""
    command = re.findall(rf"{remedy}.*: lwgate (.*)", gateway.log())[-1]
    assert lwgate(*command.split()).returncode == 0
    assert gateway.reload(gateway.path.read_text())


@pytest.mark.parametrize("rows, remedy, expected", [
    ("c,3\nb,2\na,1", "to keep the known numbers", {"a": 0, "b": 2, "c": 4}),
    ("a,1\nb,5\nc,3", "to give it new numbers", {"a": 0, "b": 6, "c": 4}),
    ("a,1\nb,5\nc,3", "to have b keep its numbers", {"a": 0, "b": 2, "c": 4}),
    ("a,1\nb,5\nc,6", "to have b and 1 more keep their numbers", {"a": 0, "b": 2, "c": 4}),
    ("b,5\na,1\nc,3", "known numbers of what is unchanged", {"a": 0, "b": 6, "c": 4}),
    ("a,1\nb,2\nd,3", "to give what is new numbers of its own", {"a": 0, "b": 2, "d": 6}),
    ("c,3\nb,2\na,1", "other sensors would answer", {"c": 0, "b": 2, "a": 4}),
])
def test_each_refusal_names_the_command_that_does_what_it_says(start, tmp_path, rows, remedy,
                                                               expected):
    write(tmp_path / "gateway0", {"hall.csv": ROWS})
    site = NUMBERED + "state_dir = state\n" + SITE
    gateway = start(site)
    if "b,5\nc" in rows:
        assert lwgate("pin", gateway.path).returncode == 0
    write(gateway.path.parent, {"hall.csv": "name,socket\n" + rows})
    assert not gateway.reload(site)
    assert ("to keep the known" in gateway.log()) == (not rows.startswith("a"))
    follow(gateway, remedy)
    found = numbers(lwgate("check", gateway.path))
    assert {name: found[name + ".1"][0] for name in expected} == expected


def test_a_stored_numbers_file_gives_its_numbers(tmp_path):
    folder = shutil.copytree(ROOT / "tests/stored/numbers-1", tmp_path / "site")
    result = lwgate("check", folder / "site.conf")
    assert result.stderr == ""
    assert numbers(result) == {"a.1": (0, "0"), "a.2": (1, "0"), "c.1": (4, "2"), "c.2": (5, "2")}


def test_the_example_is_pinned():
    result = lwgate("check", ROOT / "examples/large-site/site.conf")
    assert result.stderr == "" and "west-r2.x" in numbers(result)
