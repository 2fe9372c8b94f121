"""check_includes.py ROOT: fails if an #include points up the list of layers below.

`make docs` writes the same list into docs/architecture.md.
"""
import re
import sys
from pathlib import Path
from typing import Iterator, NamedTuple

# From the top down. A file may include its own folder and those of lower layers, but not another
# folder of its own layer, nor that one's subfolders. A subfolder that is not listed counts as its
# parent, and * stands for each folder that is not listed.
LAYERS: list[dict[str, str]] = [
    {"cli": "`main` and the commands. The only code that knows every adapter"},
    {"adapters/*": "One folder for each bus, with its own tools and client library, and one for "
                   "the history. An adapter only translates"},
    {"adapters/common": "What adapters and commands share: the register space of Modbus, SEDAC "
                        "and TRX, the history in memory, options, and a blocking connection"},
    {"gateway/engine": "What runs when, operations and reloads; see [the engine](engine.md)"},
    {"gateway/loader": "From text to a checked configuration"},
    {"gateway/storage": "What the gateway keeps on disk: numbers, switches, pictures and results"},
    {"gateway/channels": "The table of values and its change feed; alarms, curves and formulas"},
    {"gateway/lwdaq/instruments": "The instrument types: which jobs a measurement needs, and what "
                                  "their bytes mean",
     "gateway/lwdaq/relay": "Getting jobs onto the hardware; see [below](#the-relay)",
     "gateway/lwdaq/simulator": "Simulated relays, drivers and devices. It does not use `jobs/` "
                                "either, whose assumptions it tests"},
    {"gateway/lwdaq/relay/driver": "One driver's queue and state",
     "gateway/lwdaq/relay/link": "One connection to a relay"},
    {"gateway/lwdaq/jobs": "Lists of driver jobs, and how long they take"},
    {"gateway/analysis": "Pictures and their files, and pure functions from a picture to readings"},
    {"gateway/config": "The INI syntax, the key tables and the loaded configuration"},
    {"gateway/base": "The event loop, sockets, threads, files, text and the log"},
    {"proto": "Codecs, without descriptors, clock, heap or log"},
    {"include/lwgate": "The public headers of libdaqnet and libtrx"},
]
DEPTHS = {folder: depth for depth, layer in enumerate(LAYERS, 1) for folder in layer}
FORBIDDEN = {("gateway/lwdaq/simulator", "gateway/lwdaq/jobs")}
CODEC_HEADERS = {
    "assert.h", "ctype.h", "inttypes.h", "limits.h", "math.h", "stdalign.h", "stdatomic.h",
    "stdbool.h", "stddef.h", "stdint.h", "stdio.h", "string.h", "strings.h",
}
NOT_LAYERED = {"build", "debian", "examples", "tests"}
INCLUDE = re.compile(r'\s*#\s*include\s*([<"])([^>"]+)')


class Folder(NamedTuple):
    name: str
    depth: int


def table() -> str:
    rows = [f"| {depth} | `{folder}/` | {holds} |\n"
            for depth, layer in enumerate(LAYERS, 1) for folder, holds in layer.items()]
    return "| Layer | Folder | Holds |\n|---|---|---|\n" + "".join(rows)


def listed_folders(path: str) -> list[Folder]:
    """Those that hold the file, the outermost first."""
    depths = {folder: DEPTHS.get(folder.as_posix(), DEPTHS.get(f"{folder.parent.as_posix()}/*"))
              for folder in reversed(Path(path).parents)}
    return [Folder(folder.as_posix(), depth) for folder, depth in depths.items() if depth]


def layer_fault(source: str, header: str) -> str | None:
    owns, others = listed_folders(source), listed_folders(header)
    if not others or ".." in header:
        return "which is in no layer; give its path from the top of the tree"
    # Compare the folders at which the two paths part, or else the innermost ones.
    own, other = next(((a, b) for a, b in zip(owns, others) if a != b), (owns[-1], others[-1]))
    if other != own and (other.depth <= own.depth or (own.name, other.name) in FORBIDDEN):
        return f"but {own.name}/ may not use {other.name}/"
    return None


def system_fault(source: str, header: str) -> str | None:
    if header == "sys/queue.h" and source != "gateway/base/queue.h":
        return "which musl lacks; use gateway/base/queue.h"
    if source.startswith("proto/") and header not in CODEC_HEADERS:
        return "but a codec makes no system calls"
    return None


def faults(root: Path, file: Path) -> Iterator[str]:
    source = file.relative_to(root).as_posix()
    if not listed_folders(source):
        yield f"{source}:1: its folder is in no layer; add it to scripts/check_includes.py"
        return
    for number, line in enumerate(file.read_text().splitlines(), 1):
        if match := INCLUDE.match(line):
            header = "include/" + match[2] if match[2].startswith("lwgate/") else match[2]
            ours = match[1] == '"' or (root / header).exists()
            if fault := layer_fault(source, header) if ours else system_fault(source, header):
                yield f"{source}:{number}: includes {header}, {fault}"


def main() -> int:
    root = Path(sys.argv[1])
    found = [fault for top in sorted(root.iterdir()) if top.name not in NOT_LAYERED
             for file in sorted(top.rglob("*.[ch]")) for fault in faults(root, file)]
    for fault in found:
        print(fault)
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main())
