"""refresh_docs.py LWGATE [--check]: rewrites the tables in docs/ that are generated.

Such a table stands between `<!-- lwgate ARGUMENTS -->` and `<!-- end -->`. The table of
layers begins with `<!-- layers -->`.
"""
import re
import subprocess
import sys
from pathlib import Path

import check_includes

GENERATED = re.compile(r"(<!-- (?:layers|lwgate (.*?)) -->\n).*?(<!-- end -->)", re.DOTALL)
DOCS = Path(__file__).resolve().parent.parent / "docs"


def refreshed(text: str, program: str) -> str:
    def generate(match: re.Match[str]) -> str:
        table = (subprocess.check_output([program, *match[2].split()], text=True) if match[2]
                 else check_includes.table())
        # A part whose library is missing has no keys to print, so its table stays.
        return match[0] if "is not in this build" in table else match[1] + table + match[3]

    return GENERATED.sub(generate, text)


def main() -> int:
    check_only = "--check" in sys.argv[2:]
    status = 0
    for page in sorted(DOCS.rglob("*.md")):
        old = page.read_text()
        new = refreshed(old, sys.argv[1])
        if new != old and check_only:
            print(f"{page} is out of date; run make docs")
            status = 1
        elif new != old:
            page.write_text(new)
    return status


if __name__ == "__main__":
    sys.exit(main())
