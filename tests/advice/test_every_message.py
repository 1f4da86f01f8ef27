"""No message about a table or a command names an option without a case that follows it."""

import pytest

from tests.advice.messages import all_messages, messages_in
from tests.advice.test_commands import FOLLOWED
from tests.advice.test_reading import CASES

TRIED = [*FOLLOWED, *((case.says, set(case.advice)) for case in CASES)]
MESSAGES = list(all_messages())


def test_every_option_of_every_message_is_tried():
    untried = {}
    for place, words, options in MESSAGES:
        cases = [tried for says, tried in TRIED if says in words]
        if not cases or options.difference(*cases):
            untried[place] = options.difference(*cases)
    assert not untried, "Add a case to test_reading.py or test_commands.py."


def test_each_case_stands_for_one_message():
    found = {says: [x.place for x in MESSAGES if says in x.words] for says, _ in TRIED}
    assert not {says: places for says, places in found.items() if len(places) != 1}


@pytest.mark.parametrize(
    ("source", "options"),
    [
        ("""warn(f"Pass {option('sep', ';')} or {option('sheet')}.")""", [{"sep", "sheet"}]),
        ("""raise ValueError("Choose with --shocks.")""", [{"shocks"}]),
        ("""def f():\n    if x:\n        remedy = "Pass lags=1." """, [{"lags"}]),
        ("""def f():\n    "A docstring on --steps."\n    add("--steps", help="Of --out.")""", []),
    ],
)
def test_a_new_message_is_found(source, options):
    assert [message.options for message in messages_in(source, "new.py")] == options
