"""The command in a console of its own, where a test can press keys or close the window."""

import ctypes
import os
import runpy
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

ROOT = Path(__file__).parents[2]
STUDY = Path(__file__).with_name("study.py")
WINDOWS = sys.platform == "win32"
CTRL_C = "Ctrl-C"
OTHER_KEY = "Ctrl-Break" if WINDOWS else "SIGTERM"
CLOSE = "close"
CTRL_CLOSE_EVENT = 2
PATIENCE = 300  # seconds; the kernels may have to be compiled
REQUEST = "request"  # the file by which the test asks


class Command(subprocess.Popen):
    """With the encodings of a Western Windows, and with all temporary files in `folder`."""

    def __init__(self, folder, *arguments):
        self.folder = folder
        self.log = folder / f"{arguments[0]}.log"
        # The tests come last, so that an installed package wins over the source beside them.
        start = f"import sys; sys.path.append({str(ROOT)!a}); import tests.platforms.console as c; c.main()"
        settings = {"PYTHONUTF8": "0", "PYTHONIOENCODING": "cp1252", "PYTHONWARNDEFAULTENCODING": "1"}
        settings |= dict.fromkeys(("TMPDIR", "TMP", "TEMP", "ANNOUNCE_IN"), str(folder))
        with self.log.open("wb") as log:
            super().__init__(
                [sys.executable, "-c", start, *map(str, arguments)],
                cwd=folder,
                env=os.environ | settings,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                **{"creationflags": subprocess.CREATE_NO_WINDOW} if WINDOWS else {"start_new_session": True},
            )

    def __exit__(self, *error):
        self.kill()
        super().__exit__(*error)

    @property
    def output(self):
        return self.log.read_text(encoding="cp1252", errors="replace")

    def wait_until(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            assert self.poll() is None and time.monotonic() < deadline, self.output
            time.sleep(0.1)

    def end(self, way):
        """Its exit code."""
        (self.folder / f"{self.log.stem}.{way}.{REQUEST}").touch()
        return self.wait(PATIENCE)


def main():
    if not WINDOWS:  # as in a terminal, also if the tests run under nohup or in the background
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.signal(signal.SIGHUP, signal.SIG_DFL)
    threading.Thread(target=_obey, args=(sys.argv[1],), daemon=True).start()
    runpy.run_module("pyomo_nmpc", run_name="__main__")


def _obey(command):
    while not (requests := list(Path().glob(f"{command}.*.{REQUEST}"))):
        time.sleep(0.1)
    way = requests[0].name.split(".")[1]
    if not WINDOWS:
        os.killpg(0, {CTRL_C: signal.SIGINT, OTHER_KEY: signal.SIGTERM, CLOSE: signal.SIGHUP}[way])
    elif way == CTRL_C:
        os.kill(0, signal.CTRL_C_EVENT)
    elif way == OTHER_KEY:  # Wine cannot send it to a whole console
        _deliver(signal.CTRL_BREAK_EVENT)
    else:
        _deliver(CTRL_CLOSE_EVENT)
        os._exit(99)  # as Windows does once the handlers have returned


def _deliver(event):
    """Windows runs this routine in a new thread."""
    kernel = ctypes.windll.kernel32
    thread = kernel.CreateThread(None, None, ctypes.windll.kernelbase.CtrlRoutine, ctypes.c_void_p(event), 0, None)
    kernel.WaitForSingleObject(thread, -1)
