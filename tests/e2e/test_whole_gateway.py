"""A short run of tests/whole: the rare meetings of faults as scripts, and one seed. `make soak`
runs many seeds."""
import pytest

import whole_gateway

SCRIPTS = {
    "reloads": """driver_down name=east; leave_pending name=t1 then='move t1 east, remove t3';
        narrow_allow; spread_over_files; name_a_fifo; move_history; reload edits='swap steady t2';
        move_history; take_out_of_service; stop_acquisition; reload edits='add local 60000' """,
    "clocks": """boot_with_clock offset=34560000 how=term; boot_with_clock offset=0 how=term;
        step_clock offset=7200; correct_clock; change_formula; restart how=kill;
        ask_for_recent_history; hang_a_head; rehearse""",
    "disks": """back_up_history; hang_the_log;
        hold_history role=reader; change_limit; restart how=term; recover;
        break_disk disk=history fault='read errors'; recover;
        end_during_reload how=kill state='sync hangs'; break_disk disk=images fault=hangs;
        break_disk disk=north fault=hangs; restart how=term""",
}


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_script(tmp_path, name):
    whole_gateway.run(tmp_path, seed=1, script=SCRIPTS[name])


def test_a_seed(tmp_path):
    whole_gateway.run(tmp_path, seed=1, count=10)
