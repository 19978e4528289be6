"""All that depends on the operating system: users, files, connections, and groups of processes."""

import ctypes
import getpass
import os
import platform
import re
import secrets
import shlex
import shutil
import signal
import socket
import stat
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

if sys.platform == "win32":
    import _winapi
    import msvcrt
else:
    import fcntl

_GRACE_SECONDS = 10
_SHARING_VIOLATION = 32
# Full access for the owner, the system and administrators.
_PRIVATE = "(A;OICI;FA;;;OW)(A;OICI;FA;;;SY)(A;OICI;FA;;;BA)"
# What ends a command as Ctrl-C does: SIGTERM, and Ctrl-Break on Windows.
STOP_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGBREAK") if hasattr(signal, name)]
BROKEN_PIPE_STATUS = 141
BINARY = getattr(os, "O_BINARY", 0)
describe_platform = platform.platform


def current_user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError, ImportError):
        return psutil.Process().username() if sys.platform == "win32" else f"uid {os.getuid()}"


def quoted(argument: object) -> str:
    """As this system's shell would need it."""
    return subprocess.list2cmdline([str(argument)]) if sys.platform == "win32" else shlex.quote(str(argument))


def room_for_workers() -> int:
    """The cores that this process may use, as far as half the free memory holds a copy of it for each."""
    import loky

    copies = psutil.virtual_memory().available // (2 * psutil.Process().memory_info().rss)
    return max(1, min(loky.cpu_count(), 1 + copies))


def release_freed_memory() -> None:
    """glibc keeps what was freed between blocks that are still in use, which after a large table's checks is much."""
    if sys.platform == "linux":
        with suppress(AttributeError):  # Another C library.
            ctypes.CDLL(None).malloc_trim(0)


def sync(path: Path) -> None:
    """Wait until a file, or a folder's list of names, is on disk."""
    if sys.platform == "win32" and path.is_dir():
        return  # It cannot be opened, and NTFS journals its names.
    descriptor = os.open(path, os.O_RDWR if sys.platform == "win32" else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def replace(source: Path, target: Path) -> None:
    """Windows refuses while a reader or a virus scanner has either open, which is seldom for long."""
    for pause in (0.01, 0.05, 0.2, 0.5, 1, 2) if sys.platform == "win32" else ():
        with suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(pause)
    source.replace(target)


def make_private(path: Path) -> None:
    """Close a file, or a folder with all that it holds and will hold, to other accounts."""
    if sys.platform == "win32":
        # Handing a list down a large folder takes long.
        if not re.fullmatch(f"D:P(AI)?{re.escape(_PRIVATE)}", _access_list_of(path)):
            _set_access_list(path, f"D:P{_PRIVATE}")
        return
    mode = stat.S_IMODE(path.stat().st_mode)
    if mode & 0o077:
        with suppress(PermissionError):  # It is another account's, or the drive has no modes.
            path.chmod(mode & ~0o077)


if sys.platform == "win32":
    _security, _free = ctypes.windll.advapi32, ctypes.windll.kernel32.LocalFree
    _FILE_OBJECT, _ACCESS_LIST, _NOT_INHERITED = 1, 4, 0x80000000

    def _access_list_of(path: Path) -> str:
        """In the security descriptor definition language. It is empty on a drive without access lists."""
        descriptor, text = ctypes.c_void_p(), ctypes.c_wchar_p()
        if _security.GetNamedSecurityInfoW(
            str(path), _FILE_OBJECT, _ACCESS_LIST, None, None, None, None, ctypes.byref(descriptor)
        ):
            return ""
        _security.ConvertSecurityDescriptorToStringSecurityDescriptorW(
            descriptor, 1, _ACCESS_LIST, ctypes.byref(text), None
        )
        found = text.value or ""
        _free(text)
        _free(descriptor)
        return found

    def _set_access_list(path: Path, text: str) -> None:
        """Windows hands it down to what a folder holds. On a drive without access lists nothing can be private."""
        descriptor, access_list, flag = ctypes.c_void_p(), ctypes.c_void_p(), ctypes.c_int()
        if not _security.ConvertStringSecurityDescriptorToSecurityDescriptorW(
            text, 1, ctypes.byref(descriptor), None
        ):
            raise ctypes.WinError()
        _security.GetSecurityDescriptorDacl(
            descriptor, ctypes.byref(flag), ctypes.byref(access_list), ctypes.byref(flag)
        )
        what = ctypes.c_ulong(_ACCESS_LIST | _NOT_INHERITED)
        _security.SetNamedSecurityInfoW(str(path), _FILE_OBJECT, what, None, None, access_list, None)
        _free(descriptor)


def own_temporary_folder(name: str) -> Path:
    """The same in each process of this account, and closed to others. OSError if another account holds the name."""
    if sys.platform == "win32":  # Each account has its own temporary files.
        (folder := Path(tempfile.gettempdir(), name)).mkdir(exist_ok=True)
        return folder
    (folder := Path(tempfile.gettempdir(), f"{name}-{os.getuid()}")).mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.getuid() or found.st_mode & 0o077:
        raise PermissionError(f"{folder} is not this account's alone.")
    return folder


def make_private_folders(folder: Path) -> None:
    """Create it, and the folders above it that are lacking, closed to other accounts. Others stay as they are."""
    for each in (*reversed(folder.parents), folder):
        if not each.is_dir():
            each.mkdir(mode=0o700, exist_ok=True)
            make_private(each)


def create_private(path: Path) -> None:
    """An empty file that no other account has been able to open, unless the file is there already."""
    if not path.exists():
        path.touch(mode=0o600)
        make_private(path)


def make_output_private() -> None:
    """Before a secret is printed: where standard output goes to a file, close that to other accounts."""
    with suppress(OSError, ValueError):  # It may be no file of the system's at all.
        descriptor = sys.stdout.fileno()
        if not stat.S_ISREG(mode := os.fstat(descriptor).st_mode):
            return
        if sys.platform == "win32":
            name = ctypes.create_unicode_buffer(32768)
            handle = ctypes.c_void_p(msvcrt.get_osfhandle(descriptor))
            if ctypes.windll.kernel32.GetFinalPathNameByHandleW(handle, name, len(name), 0):
                make_private(Path(name.value))
        else:
            os.fchmod(descriptor, stat.S_IMODE(mode) & ~0o077)


def try_writing_in(folder: Path) -> None:
    """Raises what a write would. On Windows `tempfile` would try one name after another, almost for ever."""
    probe = folder / f".partial-{secrets.token_hex(4)}"
    probe.touch(exist_ok=False)
    probe.unlink()


def is_writable(folder: Path) -> bool:
    if sys.platform != "win32":
        return os.access(folder, os.W_OK)
    try:
        try_writing_in(folder)  # There `os.access` ignores access lists.
    except OSError:
        return False
    return True


def is_closed(folder: Path) -> bool:
    """Whether it is gone, or closed to this account."""
    if sys.platform != "win32":
        return not os.access(folder, os.X_OK)
    try:
        os.scandir(folder).close()
    except OSError:
        return True
    return False


def longest_path() -> int | None:
    """Windows' limit, unless its administrator has lifted it."""
    if sys.platform != "win32":
        return None
    are_enabled = getattr(ctypes.windll.ntdll, "RtlAreLongPathsEnabled", None)
    return None if are_enabled and are_enabled() & 0xFF else 259


def is_reserved(name: str) -> bool:
    """Windows takes these for devices, in any folder."""
    return sys.platform == "win32" and bool(re.fullmatch(r"con|prn|aux|nul|(com|lpt)\d", name, re.IGNORECASE))


def link_or_copy(source: Path, target: Path) -> None:
    try:
        os.link(source, target)
    except OSError:  # Some file systems have no hard links.
        shutil.copyfile(source, target)


def is_open_for_writing(path: Path) -> bool:
    """Linux refuses a read lease on such a file, and Windows refuses to share it with readers alone."""
    if sys.platform == "win32":
        try:
            _winapi.CloseHandle(
                _winapi.CreateFile(str(path), _winapi.GENERIC_READ, 1, 0, _winapi.OPEN_EXISTING, 0, 0)
            )
        except OSError as error:
            return error.winerror == _SHARING_VIOLATION
    if sys.platform != "linux":
        return False
    try:
        with path.open("rb") as file:
            # A writer that arrives during the lease raises this signal, which is ignored by default.
            fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except BlockingIOError:
        return True
    except OSError:  # Another user's file, or a file system without leases.
        return False
    return False


def wait_until_orphaned(parent: int) -> None:
    if sys.platform == "win32":  # There a process keeps its parent's number after that has ended.
        with suppress(psutil.NoSuchProcess):
            psutil.Process(parent).wait()
        return
    while os.getppid() == parent:
        time.sleep(0.1)


def start_group(command: list[str], **options: Any) -> subprocess.Popen[bytes]:
    """A process that Ctrl-C does not reach. It must call `end_own_group_with`."""
    if sys.platform == "win32":
        flags = subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW
        return subprocess.Popen(command, stdin=subprocess.PIPE, creationflags=flags, **options)
    return subprocess.Popen(command, stdin=subprocess.DEVNULL, start_new_session=True, **options)


def _kill_with_children(pid: int) -> None:
    with suppress(psutil.Error):
        leader = psutil.Process(pid)
        for process in (*leader.children(recursive=True), leader):
            with suppress(psutil.Error):
                process.kill()


def end_own_group_with(parent: int) -> None:
    """End this process and its children when the parent is gone, even if that was killed outright."""
    if sys.platform == "win32":
        # No signal can ask it to stop, so the parent closes this pipe, or ends. A read would block other threads.
        with suppress(OSError):
            while _winapi.PeekNamedPipe(msvcrt.get_osfhandle(0)):
                time.sleep(0.1)
        signal.raise_signal(signal.SIGTERM)
        time.sleep(_GRACE_SECONDS)
        _kill_with_children(os.getpid())
        return
    wait_until_orphaned(parent)
    os.killpg(0, signal.SIGTERM)
    time.sleep(_GRACE_SECONDS)
    os.killpg(0, signal.SIGKILL)


def end_group(leader: subprocess.Popen[bytes]) -> None:
    """End what `start_group` started, and its children."""
    if leader.stdin:
        leader.stdin.close()
    if leader.poll() is not None:
        return
    if sys.platform != "win32":
        os.killpg(leader.pid, signal.SIGTERM)
    with suppress(subprocess.TimeoutExpired):
        leader.wait(_GRACE_SECONDS)
    if sys.platform != "win32":
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(leader.pid, signal.SIGKILL)
    elif leader.poll() is None:
        _kill_with_children(leader.pid)
    leader.wait()


def listening_socket(host: str, port: int) -> socket.socket:
    listener = socket.socket()
    try:
        if sys.platform == "win32":  # There another program could otherwise bind the same port.
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_EXCLUSIVEADDRUSE, 1)
        else:
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        # Connections inherit this. Without it each answer's body waits 40 ms for its header to be acknowledged.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        listener.bind((host, port))
        listener.listen()
    except BaseException:
        listener.close()
        raise
    return listener
