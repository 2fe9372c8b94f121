"""Runs the whole gateway through steps that are drawn from a seed, or given as a script.

    PYTHONPATH=tests/e2e python3 tests/whole/whole_gateway.py --seeds 7 12
    PYTHONPATH=tests/e2e python3 tests/whole/whole_gateway.py --script 'add pin=60000; restart'

steps.py has the steps, buses.py the clients, and trial.py and history_audit.py the checks."""
import argparse
import concurrent.futures
import itertools
import random
import shlex
import shutil
import signal
import sys
import tempfile
import time
import traceback
from pathlib import Path

from harness import LWGATE
from steps import STEPS
from trial import SANITIZER_REPORT, Trial

STEPS_PER_SEED, LOG_LINES = 40, 25


class Failure(Exception):
    """Its text is the whole report."""


def drawn_steps(trial, count):
    for _ in range(count):
        names = [name for name, step in STEPS.items() if step.is_possible(trial)]
        yield trial.random.choices(names, [STEPS[name].weight for name in names])[0], {}


def scripted_steps(script):
    """From "name key=value ...; name ..."."""
    for name, *pairs in map(shlex.split, script.split(";")):
        arguments = dict(pair.split("=") for pair in pairs)
        yield name, {key: int(value) if value.lstrip("-").isdigit() else value
                     for key, value in arguments.items()}


def take(trial, name, action):
    trial.note(name)
    began, healthy = time.time(), trial.healthy_channels()
    action()
    trial.settle(began, healthy)


def recover_all(trial):
    for subject in sorted(trial.faults):
        trial.recover(subject)
    trial.set_clock(0)


def run(folder, seed, count=STEPS_PER_SEED, script=None, program=LWGATE):
    """Raises Failure."""
    trial = Trial(seed, folder, program)
    try:
        trial.begin()
        for name, arguments in scripted_steps(script) if script else drawn_steps(trial, count):
            take(trial, name, lambda: STEPS[name].run(trial, **arguments))
        take(trial, "the end", lambda: recover_all(trial))
        trial.end(signal.SIGTERM)
    except Exception as error:
        what = f"--script {shlex.quote(script)}" if script else f"--steps {count}"
        raise Failure(report(trial, error, seed, f"--program {program} {what}")) from None
    finally:
        trial.close()


def report(trial, error, seed, options):
    # A crash first shows as a closed connection, while the sanitizer is still writing.
    time.sleep(1)
    log = trial.gateway.log().splitlines() if trial.gateway else []
    first = next((i for i, line in enumerate(log) if SANITIZER_REPORT.search(line)), None)
    if first is not None:
        cause, log = log[first], log[max(0, first - 3):first + 2 * LOG_LINES]
    else:
        cause, log = str(error) or repr(error), log[-LOG_LINES:]
        # A thread that blocks signals crashes without a report.
        if trial.gateway and not trial.gateway.ended and trial.gateway.process.poll() is not None:
            cause = f"the gateway ended with status {trial.gateway.process.returncode}; {cause}"
    faults = {subject: fault for subject, (fault, _) in trial.faults.items()}
    return "\n".join([
        f"seed {seed} FAILED: {cause}", "Steps:", *trial.journal,
        f"In force: {faults}, the clock {trial.machine.clock_offset():+.0f} s",
        "".join(traceback.format_exception(error, limit=-4, chain=False)).rstrip(),
        "The gateway's log:", *log, f"Its files are in {trial.folder}. To repeat:",
        f"PYTHONPATH=tests/e2e {sys.executable} tests/whole/whole_gateway.py --seeds {seed} "
        + options])


def run_and_print(seed, options):
    """Returns whether it passed."""
    folder, began = Path(tempfile.mkdtemp(prefix=f"lwgate-seed-{seed}-")), time.monotonic()
    try:
        run(folder, seed, options.steps, options.script, options.program)
    except Failure as failure:
        print(failure, flush=True)
        return False
    print(f"seed {seed} passed in {time.monotonic() - began:.0f} s", flush=True)
    shutil.rmtree(folder)
    return True


def main():
    parser = argparse.ArgumentParser(description=__doc__,
                                     formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, nargs="*", help="by default, new ones")
    parser.add_argument("--seconds", type=float, default=0, help="go on with new seeds this long")
    parser.add_argument("--steps", type=int, default=STEPS_PER_SEED, help="for each seed")
    parser.add_argument("--script", help="these steps, in place of drawn ones")
    parser.add_argument("--jobs", type=int, default=1, help="seeds to run at once")
    parser.add_argument("--program", type=Path, default=LWGATE)
    options = parser.parse_args()
    deadline = time.monotonic() + options.seconds
    seeds = iter(options.seeds or itertools.count(random.randrange(10 ** 6)))
    passed = []
    with concurrent.futures.ProcessPoolExecutor(options.jobs) as pool:
        running = {pool.submit(run_and_print, seed, options)
                   for seed in itertools.islice(seeds, options.jobs)}
        while running:
            done, running = concurrent.futures.wait(running, return_when="FIRST_COMPLETED")
            passed += [future.result() for future in done]
            if options.seeds or time.monotonic() < deadline:
                running |= {pool.submit(run_and_print, seed, options)
                            for seed in itertools.islice(seeds, len(done))}
    print(f"{options.program}: {sum(passed)} of {len(passed)} seeds passed")
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
