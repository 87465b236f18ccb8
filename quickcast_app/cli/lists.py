"""Options that take several values, separated by commas."""

from functools import partial

from quickcast_app.cli.options import Parsed
from quickcast_app.text import lists

NAMES = Parsed("name,...", partial(lists.parse_list, parse=lists.name))
POSITIVE_NUMBERS = Parsed("number,...", partial(lists.parse_list, parse=lists.positive))
WHOLE_NUMBERS = Parsed("n,...", partial(lists.parse_list, parse=lists.whole_numbers))
