"""Fails if an #include points against the layers of docs/architecture.md."""
import re
import sys
from pathlib import Path
from typing import Iterator

BELOW_ENGINE = ["proto", "gateway/base", "gateway/config", "gateway/lwdaq/jobs", "gateway/analysis",
                "gateway/lwdaq/instruments", "gateway/lwdaq/relay", "gateway/storage", "gateway/channels",
                "gateway/engine/engine.h"]
# The folders that each layer may include besides its own. The first matching row counts.
MAY_INCLUDE: dict[str, list[str]] = {
    "include": [],
    "proto": ["include"],
    "gateway/base": ["proto"],
    "gateway/config": ["proto", "gateway/base"],
    "gateway/channels/curves": ["proto", "gateway/base", "gateway/config"],
    "gateway/channels/formulas": ["proto", "gateway/base", "gateway/config"],
    "gateway/lwdaq/jobs": ["proto", "gateway/base", "gateway/config"],
    "gateway/analysis": ["proto", "gateway/base", "gateway/config"],
    "gateway/lwdaq/instruments": ["proto", "gateway/base", "gateway/config", "gateway/lwdaq/jobs",
                            "gateway/analysis"],
    "gateway/lwdaq/simulator/relay": ["proto", "gateway/base"],
    "gateway/lwdaq/simulator": ["proto", "gateway/base", "gateway/config", "gateway/analysis"],
    "gateway/lwdaq/relay/link": ["proto", "gateway/base", "gateway/config", "gateway/lwdaq/jobs"],
    "gateway/lwdaq/relay/driver": ["proto", "gateway/base", "gateway/config", "gateway/lwdaq/jobs"],
    "gateway/lwdaq/relay": ["proto", "gateway/base", "gateway/config", "gateway/lwdaq/jobs"],
    "gateway/engine/services": BELOW_ENGINE,
    "gateway/engine/measuring": [*BELOW_ENGINE, "gateway/engine/services"],
    "gateway/engine/operating": [*BELOW_ENGINE, "gateway/engine/services",
                                 "gateway/engine/measuring", "gateway/engine/operations.h"],
    "gateway": ["proto"],
    "adapters/*": ["include", "proto", "gateway"],
    "cli": ["include", "proto", "gateway", "adapters"],
}
# Codecs have no descriptors, clock, heap or logging.
CODEC_HEADERS = {
    "assert.h", "ctype.h", "inttypes.h", "limits.h", "math.h", "stdalign.h", "stdatomic.h",
    "stdbool.h", "stddef.h", "stdint.h", "stdio.h", "string.h", "strings.h",
}
INCLUDE = re.compile(r'\s*#\s*include\s*([<"])([^>"]+)')


def within(path: str, folder: str) -> bool:
    return path == folder or path.startswith(folder + "/")


def allowed_folders(source: str) -> list[str]:
    for layer, others in MAY_INCLUDE.items():
        own = "/".join(source.split("/")[:2]) if layer == "adapters/*" else layer
        if within(source, own) and within(source, layer.removesuffix("/*")):
            return [own, *others]
    return []


def faults(root: Path, file: Path) -> Iterator[str]:
    source = file.relative_to(root).as_posix()
    allowed = allowed_folders(source)
    for number, line in enumerate(file.read_text().splitlines(), 1):
        match = INCLUDE.match(line)
        if not match:
            continue
        header = "include/" + match[2] if within(match[2], "lwgate") else match[2]
        if match[1] == '"' or (root / header).exists():
            if ".." in header or not any(within(header, folder) for folder in allowed):
                yield f"{source}:{number}: includes {header}; use only {', '.join(allowed)}"
        elif header == "sys/queue.h" and source != "gateway/base/queue.h":
            yield f"{source}:{number}: includes {header}, which musl lacks; use base/queue.h"
        elif within(source, "proto") and header not in CODEC_HEADERS:
            yield f"{source}:{number}: includes {header}; a codec makes no system calls"


def main() -> int:
    root = Path(sys.argv[1])
    layers = {layer.split("/")[0] for layer in MAY_INCLUDE}
    found = [fault for layer in sorted(layers) for file in sorted((root / layer).rglob("*.[ch]"))
             for fault in faults(root, file)]
    for fault in found:
        print(fault)
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main())
