"""What a piece of code calls. Unlike its time, that does not depend on the machine."""

import sys


def files_of_calls(function, *arguments):
    """The result, and the file of each Python function that was entered."""
    files = []
    sys.setprofile(lambda frame, event, _: files.append(frame.f_code.co_filename) if event == "call" else None)
    try:
        return function(*arguments), files
    finally:
        sys.setprofile(None)
