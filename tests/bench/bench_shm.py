"""A checked read and a wake through libdaqnet, beside the bare mechanisms in the same run."""
import subprocess
import sys

from harness import BUILD

output = subprocess.run([BUILD / "bench/shm_speed"], stdout=subprocess.PIPE, text=True, check=True)
ns = {name: float(value) for name, value in map(str.split, output.stdout.splitlines())}
rows = [
    (f"checked read of a slow record: {ns['read']} ns; plain copy {ns['copy']} ns, "
     f"clock read {ns['clock']} ns", ns["read"] / (ns["copy"] + ns["clock"]), 3),
    (f"checked read of a 16384 Hz block: {ns['block_read']} ns; plain copy {ns['block_copy']} ns",
     ns["block_read"] / (ns["block_copy"] + ns["clock"]), 3),
    (f"median wake of a reader: {ns['wake'] / 1000:.1f} us; bare futex "
     f"{ns['bare_wake'] / 1000:.1f} us", ns["wake"] / ns["bare_wake"], 2),
    (f"finding each of 40,000 channels: {ns['find'] / 1000:.2f} us beside 3 us allowed, with the "
     f"{ns['first_find'] / 1e6:.1f} ms of the first counted in", ns["find"] / 3000, 1),
]
for text, ratio, most in rows:
    print(f"shm: {text}: ratio {ratio:.2f}, at most {most}{'' if ratio <= most else ': MISS'}")
print(f"shm: system calls in checked reads: {'some: MISS' if ns['system_calls'] else 'none'}")
sys.exit(bool(ns["system_calls"]) or any(ratio > most for _, ratio, most in rows))
